"""The host's side of a trial, one module run at a time."""

import re

import pytest

from support.boot import variables
from support.engine import refused, update
from support.fleet import Fleet, kernels, reboot
from support.trial import step


@pytest.fixture
def fleet(tmp_path, repository):
    fleet = Fleet(tmp_path, repository)
    fleet.publish("2")
    return fleet


def test_url_and_command_checks(fleet):
    host, url = fleet.add("host"), fleet.repository.url
    step(host, "apply", version="2")
    reboot(host)

    def problems(*checks):
        defaults = {"name": "it", "retries": 0, "delay": 0, "timeout": 1}
        return "".join(step(host, "check", checks=[{**defaults, **check} for check in checks])["problems"])

    second_try = f"test -e {host.root}/tried || ! touch {host.root}/tried"
    assert not problems(
        {"url": f"{url}SHA256SUMS", "contains": "foobarOS_2.efi"},
        {"url": f"{url}missing", "status": [401, 404]},
        {"command": ["test", "$HOME; x", "=", "$HOME; x"]},
        {"command": second_try, "retries": 1},
    )
    assert problems({"url": f"{url}missing?token=secret"}) == f"health check it failed: {url}missing answered 404"
    assert "lacks 'ready'" in problems({"url": f"{url}SHA256SUMS", "contains": "ready"})
    assert "more than 1 seconds" in problems({"command": "sleep 60; true"})
    assert "not a running system" in problems({"unit": "sshd.service"})


def test_entries_without_counters_are_never_renamed(fleet):
    host = fleet.add("host")
    definition = host.path("/usr/lib/sysupdate.d/70-kernel.transfer")
    definition.write_text(re.sub(r"foobarOS_@v\+.*\n", "", definition.read_text()))
    step(host, "apply", version="2")
    assert reboot(host) == "2"
    step(host, "revert", version="2", previous="1", ban=True)
    assert (reboot(host), kernels(host)) == ("1", ["foobarOS_1.efi", "foobarOS_2.efi"])
    step(host, "finalise", close=True)
    assert step(host, "survey")["rejected"] == ["2"]

    fleet.publish("3")
    step(host, "apply", version="3")
    assert reboot(host) == "3"
    step(host, "finalise")
    assert (reboot(host), variables(host)) == ("3", {})


@pytest.mark.parametrize("efi_variables", [True, False])
@pytest.mark.parametrize(("verdict", "stays_on"), [("finalise", "1"), ("revert", "2")])
def test_an_older_version_is_on_trial_like_any_other(fleet, efi_variables, verdict, stays_on):
    host = fleet.add("host", efi_variables=efi_variables)
    update(host)
    assert reboot(host) == "2"
    step(host, "apply", version="1")
    assert reboot(host) == "1"
    step(host, verdict, version="1", previous="2")
    assert (reboot(host), variables(host)) == (stays_on, {})


def test_a_commit_that_fails_leaves_no_pin(fleet):
    host = fleet.add("host")
    (fleet.repository.path / "foobarOS_2.efi").write_bytes(b"tampered")
    assert step(host, "apply", version="2", fails=True)["error"]["code"] == "checksum_mismatch"
    step(host, "revert", version="2", previous="1")
    assert (variables(host), step(host, "finalise", close=True)["position"]["trial"]) == ({}, None)


@pytest.mark.parametrize("content", ["{", "[]", '{"format": 2}', '{"format": 1, "trial": {"x": 1}, "rejected": []}'])
def test_a_damaged_record_is_named(fleet, content):
    host = fleet.add("host")
    path = host.write("/efi/loader/imagefleet/rollout.json", content)
    assert str(path) in refused(host, "invalid_record", call=step, action="survey")
