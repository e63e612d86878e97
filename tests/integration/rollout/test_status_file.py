"""The status as a page in headless Chromium, and as a spreadsheet."""

import csv
import json
import random
import time

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.history import Entry, Verdict
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.findings import Status
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.report.status import HostStatus, build_status
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.report.status_file import write_status
from support.browser import HOSTILE, Browser
from support.tools import require


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    require("chromium")
    browser = Browser(tmp_path_factory.mktemp("chromium"))
    yield browser
    browser.close()


def written(path, hosts):
    write_status(str(path), build_status(hosts, time.time()))
    return path


def saying(text):
    """A host that has this text wherever it can."""
    found = Status(
        {"image_id": text, "support_end": text},
        **dict.fromkeys(("running", "next_version", "fallback"), text),
        **{key: [text] for key in ("features", "extensions", "drift", "revoked")},
        components={text: text},
        last_trial=Entry(text, text, text, text, Verdict.BAD, text),
    )
    return HostStatus(found, [text], text)


def large_fleet(size):
    chance, hosts = random.Random(1), {}
    for number in range(size):
        channel = "testing" if number % 10 == 0 else "stable"
        version = chance.choices((43, 42, 41, 39), (90, 10, 0, 0) if channel == "testing" else (0, 80, 19, 1))[0]
        found = Status(
            {"image_id": "foobarOS", "support_end": "2031-01-01"},
            running=str(version),
            next_version=str(version),
            fallback=str(version - 1),
            revoked=["39"],
            components={"k3s": "1.31"},
            features=["devel"] * (number % 7 == 0),
            extensions=["k3s"],
            drift=["the feature gpu is off"] * (number % 97 == 5),
            last_trial=Entry("", "", str(version - 1), str(version), Verdict.GOOD, ""),
        )
        hosts[f"node{number:04}"] = HostStatus(None if number % 50 == 7 else found, channel=channel)
    return hosts


@pytest.mark.parametrize("width", [1280, 420])
def test_text_from_a_host_stays_text_on_the_page(browser, tmp_path, width):
    page = written(tmp_path / "status.html", {HOSTILE: saying(HOSTILE), "off": HostStatus(None, [HOSTILE])})
    browser.open(page, width)
    assert browser.evaluate("[document.title, document.images.length, document.scripts.length]") == [
        "Status of 2 hosts",
        0,
        1,
    ]
    assert browser.texts("tbody th") == [HOSTILE, "off"] and browser.texts(".reason")[1] == HOSTILE
    assert browser.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")] == [f"file://{page}"]
    assert browser.seen("Log.entryAdded") == browser.seen("Runtime.exceptionThrown") == []


def test_five_thousand_hosts_open_with_their_versions_and_what_needs_attention(browser, tmp_path):
    hosts = large_fleet(5000)
    revoked = [name for name, host in hosts.items() if host.found and host.found.running == "39"]
    browser.open(written(tmp_path / "status.html", hosts))
    assert browser.texts("#spread button span:first-child") == ["42", "41", "39 (revoked)", "43", "42"]
    assert browser.texts("#attention button")[0] == f"{len(revoked)} hosts on a revoked version:"
    assert browser.texts("#attention button")[-1] == "100 hosts did not answer:"
    assert browser.evaluate("document.querySelector('tbody tr').getBoundingClientRect().bottom") < 900
    assert browser.evaluate("document.querySelector('.reason').getBoundingClientRect().right <= innerWidth")
    assert browser.texts("tbody th")[: len(revoked)] == revoked

    browser.evaluate("document.querySelector('#spread .revoked').click()")
    assert browser.texts("tbody tr:not([hidden]) th") == revoked
    browser.evaluate("document.querySelector('#attention p:last-child a').click()")
    assert browser.texts("tr:target:not([hidden]) th") == ["node0007"]


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        *((text, f"'{text}") for text in ("=1+1", "+1", "-1", "@SUM(A1)", "1.10", "007", "1e5", "12-1")),
        *((text, text) for text in ("2", "1.31", "2031-01-01", 'a,"b"', "naïve")),
        ("\t=1+1", "'=1+1"),
        ("a;=1+1", "a;'=1+1"),
        ("a\r\n=1+1", "a =1+1"),
    ],
)
def test_a_cell_is_no_formula_and_the_json_has_the_text_as_it_is(tmp_path, text, cell):
    with open(written(tmp_path / "status.csv", {text: saying(text)}), newline="") as file:
        [row] = csv.DictReader(file)
    assert {row[key] for key in ("name", "image", "channel", "running_version", "features", "problems")} == {cell}
    [host] = json.loads(written(tmp_path / "status.json", {text: saying(text)}).read_text())["hosts"]
    assert host["name"] == host["running_version"] == text
