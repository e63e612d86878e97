"""The HTML report, as headless Chromium shows it."""

import json
import random
from dataclasses import replace

import pytest

from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet.state import (
    Account,
    Activity,
    Condition,
    Host,
    Span,
    Wave,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.outcomes import Outcome, Result
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.surveyed import Course
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.report.files import build_report, write_report
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Placement
from support.browser import HOSTILE, Browser
from support.planning import planned
from support.tools import require


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    require("chromium")
    browser = Browser(tmp_path_factory.mktemp("chromium"))
    yield browser
    browser.close()


def host_with(name, outcome, reason="", domain=None, version=None, **account):
    course, result = Course(version, version), Result(Outcome(outcome), reason)
    return Host(
        name,
        "os",
        Placement(domain),
        {},
        course,
        result=result,
        condition=Condition(version),
        account=Account(**account),
    )


def page_of(directory, hosts, wave_size, logs=None):
    waves = [hosts[:1], *(hosts[start : start + wave_size] for start in range(1, len(hosts), wave_size))]
    run = planned([])
    for number, wave in enumerate(waves, 1):
        for host in wave:
            run.hosts[host.name] = replace(host, account=replace(host.account, wave=number, is_canary=number == 1))
    run.versions, run.waves = {"os": hosts[0].course.to_version}, [Wave([one.name for one in wave]) for wave in waves]
    return write_report(str(directory), build_report(run, 100), logs or {})["html"]


def test_long_names_that_differ_only_at_the_end_have_a_log_each(tmp_path):
    names = ["ü" * 100 + end for end in "ab"]
    page_of(tmp_path, [host_with(name, "failed", has_log=True) for name in names], 1, dict(zip(names, "ab")))
    entries = json.loads((tmp_path / "latest.json").read_text())["hosts"]
    assert [(tmp_path / entry["log"]).read_text() for entry in entries] == ["a", "b"]


@pytest.mark.parametrize("width", [1280, 420])
def test_text_from_a_host_stays_text_and_nothing_is_fetched(browser, tmp_path, width):
    account = {"warnings": (f"{HOSTILE}!",), "timeline": (Span(Activity.STAGE, 0, 5),), "has_log": True}
    hosts = [host_with(f"../{HOSTILE}", "failed", HOSTILE, HOSTILE, HOSTILE, **account)]
    hosts += [host_with(f"web{number}", "updated") for number in range(4)]
    page = page_of(tmp_path / "reports", hosts, 2, {hosts[0].name: HOSTILE})
    browser.open(page, width)
    assert browser.evaluate("document.title") == f"Rollout: os {HOSTILE}"
    assert browser.evaluate("[document.images.length, document.scripts.length]") == [0, 1]
    assert (browser.texts("pre"), browser.texts(".warning")) == ([HOSTILE], [f"{HOSTILE}!"])
    assert browser.texts("#totals button") == ["1 ✕ failed", "4 ✓ updated"]
    assert browser.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")] == [f"file://{page}"]
    assert browser.seen("Log.entryAdded") == browser.seen("Runtime.exceptionThrown") == []
    assert [path.parent.name for path in tmp_path.rglob("*.log")] == ["run-logs"]


def test_two_thousand_hosts_fit_a_screen_and_can_be_filtered(browser, tmp_path):
    hosts = [host_with(f"node{n:04}", "updated", domain=f"rack{n % 40}") for n in range(2000)]
    for number in random.Random(1).sample(range(2000), 7):
        hosts[number] = replace(hosts[number], result=Result(Outcome.ROLLED_BACK, "health check api failed"))
    browser.open(page_of(tmp_path, hosts, 40))
    assert len(browser.texts("#waves .host")) == 2000
    assert browser.evaluate("document.querySelector('tbody tr').getBoundingClientRect().bottom") < 900
    assert browser.texts("tbody .badge")[:8] == ["↩ rolled back"] * 7 + ["✓ updated"]

    browser.evaluate("document.querySelector('#totals .rolled_back').click()")
    assert len(browser.texts("tbody tr:not([hidden])")) == 7
    browser.evaluate("document.querySelector('#waves .host').click()")
    assert browser.texts("tr:target:not([hidden]) th") == ["node0000"]
    browser.evaluate("document.getElementById('search').focus()")
    browser.call("Input.insertText", text="NODE199")
    assert browser.texts("#shown") == ["10 of 2000"]


def test_the_timeline_has_a_bar_for_each_host_split_into_what_it_did(browser, tmp_path):
    spans = tuple(Span(activity, 10 * number, 10 * number + 10) for number, activity in enumerate(Activity))
    hosts = [host_with("late", "updated", started=60, timeline=(Span(Activity.REBOOT, 60, 100),))]
    hosts += [host_with("early", "rolled_back", started=10, timeline=spans)]
    browser.open(page_of(tmp_path, hosts, 1))
    assert browser.texts("#timeline a") == ["early", "late"]
    bars = browser.evaluate(
        """[...document.querySelectorAll('#timeline i')].map(bar => [bar.title, getComputedStyle(bar).backgroundColor,
        ...[bar.offsetLeft, bar.offsetWidth].map(pixels => Math.round(100 * pixels / bar.parentNode.offsetWidth))])"""
    )
    assert [title for title, *_ in bars[:5]] == [f"early: {what}, 10 s" for what in browser.texts("#legend span")]
    assert len({colour for _, colour, *_ in bars}) == 5
    assert [bar[2:] for bar in bars] == [[0, 10], [10, 10], [20, 10], [30, 10], [40, 10], [60, 40]]
