"""Whole runs of the deciding code, with each host's fate given beforehand."""

import time
from collections import Counter
from dataclasses import replace
from datetime import datetime, timedelta, timezone

from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._trial.protocol import Claimant
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.plan import plan_run
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.waves import parse_amount
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.report.terminal import describe_waits
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.routes import Route
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.run_state import (
    HostState,
    Outcome,
    RunState,
    RunTerms,
    Stage,
    Wait,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.scheduler import (
    RunTasks,
    Start,
    TasksEnded,
    decide,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Mode, Placement, RunSettings
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.windows import parse_window


def planned(hosts, *, waves=(1, "100%"), max_failures=0):
    sizes = tuple(parse_amount(size, "size") for size in waves)
    settings = RunSettings(Mode.ROLLOUT, sizes, parse_amount(max_failures, "budget", may_be_zero=True))
    run = RunState(RunTerms(Claimant("", "", "", ""), Mode.ROLLOUT, 100), settings, 0, {one.name: one for one in hosts})
    plan_run(run, time.time(), check_mode=False)
    return run


def conduct(fates, domains=None, windows=None, max_down_per_domain=1, **settings):
    """Returns the turns, the outcomes and the run. A fate of None is a host that Ansible drops."""
    hosts = []
    for name in fates:
        closed = tuple(parse_window(window, "UTC") for window in (windows or {}).get(name, []))
        place = Placement((domains or {}).get(name), max_down_per_domain, windows=closed)
        hosts.append(HostState(name, place, route=Route.UPDATE))
    run, events, turns = planned(hosts, **settings), [], []
    while run.stage is not Stage.DONE:
        run, commands = decide(run, events, time.time())
        turn = [command.host for command in commands if isinstance(command, Start)]
        turns += [turn] if turn else []
        events = [TasksEnded() for command in commands if isinstance(command, RunTasks)]
        for name in turn:
            outcome = Outcome(fates[name] or "unreachable")
            events.append(
                replace(run.hosts[name], order=None, outcome=outcome, down=outcome in ("failed", "unreachable"))
            )
    return turns, {name: host.outcome for name, host in run.hosts.items()}, run


@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.sampled_from(["updated"] * 4 + ["rolled_back", "failed", None])),
        max_size=25,
    ),
    st.integers(1, 3),
    st.integers(0, 6),
)
def test_no_turn_breaks_a_domain_limit_or_starts_past_the_budget(rows, limit, budget):
    domains, fates = ({f"h{number}": row[column] for number, row in enumerate(rows)} for column in (0, 1))
    turns, outcomes, run = conduct(fates, domains, max_down_per_domain=limit, max_failures=budget)
    down, failures = Counter(), 0
    for number, turn in enumerate(turns):
        assert failures <= budget and (number == 0 or fates[turns[0][0]] == "updated")
        assert max((down + Counter(domains[name] for name in turn)).values()) <= limit
        down.update(domains[name] for name in turn if fates[name] in ("failed", None))
        failures += sum(fates[name] != "updated" for name in turn)
    taken = [name for turn in turns for name in turn]
    assert len(taken) == len(set(taken))
    for name, outcome in outcomes.items():
        assert outcome == ((fates[name] or "unreachable") if name in taken else "not_attempted")
        assert name in taken or run.halted or down[domains[name]] == limit


def test_a_failed_canary_halts_whatever_the_budget():
    turns, outcomes, run = conduct({"a": "rolled_back", "b": "updated"}, max_failures="100%")
    assert (turns, outcomes["b"], run.halted) == ([["a"]], "not_attempted", "the canary a failed")


def test_a_percentage_must_be_passed_and_not_only_reached():
    fates = dict(zip("abcdefghij", ["updated", "failed", "failed", "updated", "failed", *["updated"] * 5]))
    turns, outcomes, run = conduct(fates, waves=[1], max_failures="20%")
    assert turns[-1] == ["e"] and outcomes["f"] == "not_attempted"
    assert run.halted == "3 hosts failed, and rollout_max_failures allows 2"


def test_a_host_outside_its_window_is_deferred_and_is_not_the_canary():
    soon = datetime.now(timezone.utc) + timedelta(hours=3)
    closed = [{"start": f"{soon:%H:%M}", "end": f"{soon + timedelta(hours=1):%H:%M}"}]
    turns, outcomes, run = conduct(dict.fromkeys("abc", "updated"), windows={"a": closed})
    assert (turns, outcomes["a"], run.halted) == ([["b"], ["c"]], "deferred", None)


def test_the_line_of_a_long_wait_says_for_whom_how_long_and_what_was_last_heard():
    wait = Wait("it to come back from its reboot", 1500, "Host key verification failed.\r\n")
    run = planned([HostState("db1", order=Route.UPDATE, wait=wait), HostState("db2")])
    assert describe_waits(run, 60) == (
        "db1: waiting up to 24 min 0 s more for it to come back from its reboot. "
        "Its connection last said: Host key verification failed."
    )


def test_a_halt_is_told_once_and_while_hosts_are_still_at_work():
    run = planned([HostState(name, route=Route.UPDATE) for name in "ab"], waves=["100%"])
    run = decide(decide(run, [], 1)[0], [TasksEnded()], 1)[0]
    run, commands = decide(run, [replace(run.hosts["a"], troubled=True)], 1)
    assert commands == [RunTasks("halt")] and run.hosts["b"].order
    run, commands = decide(run, [TasksEnded()], 1)
    assert (commands, run.stage) == ([], Stage.WORK)


def test_failing_tasks_of_the_soak_halt_the_run_and_end_the_soak():
    run = planned([HostState(name, route=Route.UPDATE) for name in "ab"])
    run.settings = replace(run.settings, soak=600)
    run = decide(decide(run, [], 1)[0], [TasksEnded()], 1)[0]
    run, commands = decide(run, [replace(run.hosts["a"], order=None, down=False, outcome=Outcome.UPDATED)], 1)
    assert commands[-1] == RunTasks("soak")
    assert decide(run, [TasksEnded()], 2)[0].stage is Stage.SOAK
    run = decide(decide(run, [TasksEnded("an alert")], 2)[0], [TasksEnded()], 2)[0]
    assert (run.halted, run.hosts["a"].order) == ("the soak of wave 1 failed: an alert", Route.SOAK)
