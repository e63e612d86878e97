"""What may change between a plan and its run, and what a publisher may say. Each plan goes through its file."""

import json
from dataclasses import replace

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._system.rollout_record import Aim
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.findings import (
    File,
    LastTrial,
    Rehearsal,
    Releases,
)
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.protocol import Risk
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning import approval
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.report.plan_file import read_plan, write_plan
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Mode
from support.planning import planned, surveyed

ROOT = File("3", "root_3", "aa", "root")


def host(running="1", offered="2 3", *, rehearsal=None, releases=None, **wishes):
    found = surveyed(running, offered, **{"checks": ("api",), "tolerate": tuple(Risk), **wishes})
    told = Releases(**{"files": [ROOT], **(releases or {})})
    return replace(found, survey=replace(found.survey, rehearsal=Rehearsal("3", **(rehearsal or {})), releases=told))


@pytest.fixture
def plan(tmp_path):
    write_plan(str(tmp_path / "plan.json"), planned([host()]), [host()])
    return tmp_path / "plan.json"


def under(plan, later):
    part = read_plan(str(plan), Mode.ROLLOUT).part_of(later.name)
    later = approval.judge_start(replace(later, wishes=approval.wishes_within(part, later.wishes)), part)
    return planned([later]).hosts[later.name]


@pytest.mark.parametrize(
    "later", [host(), host(offered="2 3 4"), host(checks=("api", "more")), host(version="3"), host(min_age=9)]
)
def test_a_host_goes_to_the_approved_build(plan, later):
    goal = under(plan, later).pending_goal
    assert (goal.path, goal.build) == (("3",), {"root": "aa"})


@pytest.mark.parametrize(
    ("later", "outcome", "reason"),
    [
        (host("3"), "already_current", ""),
        (host(name="new"), "deferred", "not in the approved plan"),
        (host("2"), "deferred", "it runs 2, and not 1"),
        (host("4"), "deferred", "it runs 4, and not 1"),
        (host(channel="testing"), "deferred", "it now follows os/testing"),
        (host(version="2"), "deferred", "rollout_version is 2"),
        (host(trial="2 1 open"), "deferred", "in a trial of 2"),
        (host(checks=()), "deferred", "the check api would not judge it"),
        (host(releases={"stepping_stones": ["2"]}), "deferred", "it would boot 2 and then 3"),
        (host(releases={"files": [ROOT, File("3", "gpu_3", "bb", "gpu")]}), "deferred", "it would get gpu_3"),
        (host(rehearsal={"removes": ["0"]}), "deferred", "it would lose 0"),
        (host(rehearsal={"risks": {Risk.LOST_EXTENSIONS: "k3s would go"}}), "deferred", "k3s would go"),
        (host(releases={"files": [replace(ROOT, sha256="cc")]}), "failed", "not the build that was approved"),
        (host(releases={"revoked": ["3"]}), "failed", "the approved plan names 3, which is revoked"),
    ],
)
def test_a_host_that_has_changed_is_named(plan, later, outcome, reason):
    ended = under(plan, later)
    assert ended.outcome == outcome and reason in ended.result.reason and not ended.task


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (lambda plan: plan.update(format=2), "it has format 2"),
        (lambda plan: plan.update(mode="rollback"), "the plan of a rollback"),
        (lambda plan: plan["hosts"].append(plan["hosts"][0]), "it has name twice"),
        (lambda plan: plan["hosts"][0].update(to_version="4"), "ends with its to_version"),
        (lambda plan: plan["hosts"][0].pop("files"), "entry 1 of hosts is damaged"),
    ],
)
def test_a_plan_that_was_edited_badly_is_refused(plan, edit, said):
    document = json.loads(plan.read_text())
    edit(document)
    plan.write_text(json.dumps(document))
    with pytest.raises(FleetError, match=f"plan.json .*{said}"):
        read_plan(str(plan), Mode.ROLLOUT)


@pytest.mark.parametrize(
    ("offers", "ends"),
    [
        (["1 3", "1 3"], ["3", "3"]),
        (["1", "1 2"], ["1", "1"]),
        (["1 3", "1"], ["1", "1"]),
        (["3", ""], ["3", "failed"]),
    ],
)
def test_hosts_leave_a_version_that_one_of_them_knows_to_be_revoked(offers, ends):
    hosts = [host("2", offers[0], name="a", releases={"revoked": ["2"]}), host("2", offers[1], name="b")]
    assert [one.outcome or one.course.to_version for one in planned(hosts).hosts.values()] == ends


def moved(channel, previous, version, run, *, taken_back_by=None):
    found = surveyed(previous if taken_back_by else version, name=channel, channel=channel)
    last, both = LastTrial(version, previous, run), [previous, version]
    survey = replace(found.survey, installed=both, whole=both, last_trial=last, aim=Aim(taken_back_by or run, version))
    return replace(found, survey=survey)


@pytest.mark.parametrize(
    ("hosts", "ends"),
    [
        ([moved("stable", "1", "2", "may"), moved("testing", "2", "3", "may")], ["1", "2"]),
        ([moved("stable", "1", "2", "april"), moved("testing", "2", "3", "may")], ["already_current", "2"]),
        ([surveyed("2", channel="stable"), moved("testing", "2", "3", "may")], ["already_current", "2"]),
        (
            [moved("stable", "1", "2", "april"), moved("testing", "2", "3", "may", taken_back_by="november")],
            ["already_current", "already_current"],
        ),
        (
            [moved("stable", "1", "2", "may"), moved("testing", "2", "3", "may", taken_back_by="november")],
            ["1", "already_current"],
        ),
    ],
)
def test_a_rollback_takes_back_only_the_channels_that_the_last_rollout_moved(hosts, ends):
    assert [one.outcome or one.course.to_version for one in planned(hosts, mode="rollback").hosts.values()] == ends
