"""The scheduler alone, with each host's fate given beforehand."""

import time
from collections import Counter
from datetime import datetime, timedelta, timezone

from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet import events
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet.scheduler import decide
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet.state import (
    Activity,
    Condition,
    Moment,
    Phase,
    Wait,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.outcomes import Outcome, Result
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.report.terminal import describe_waits
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Placement
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.windows import parse_window
from support.planning import planned, surveyed


def at(seconds):
    return Moment(seconds, time.time())


def ending(name, outcome):
    condition = Condition(is_lost=outcome in ("failed", "unreachable"))
    return events.Finished(name, 1, condition, outcome and Result(Outcome(outcome)))


def until_work(run, arrived=()):
    """Answers all but the commands that update hosts. Returns the run and the hosts of those."""
    while run.phase is not Phase.DONE:
        run, commands = decide(run, arrived, at(1))
        starts = [command for command in commands if isinstance(command, events.Start)]
        if names := [start.host for start in starts if start.goal.errand == "update"]:
            return run, names
        arrived = [events.TasksEnded() for command in commands if isinstance(command, events.RunTasks)]
        arrived += [ending(start.host, None) for start in starts]
    return run, []


def conduct(fates, domains=None, windows=None, max_down_per_domain=1, **settings):
    """Returns the turns, the outcomes and the run."""
    hosts = []
    for name in fates:
        closed = tuple(parse_window(window, "UTC") for window in (windows or {}).get(name, []))
        hosts.append(
            surveyed("1", "2", name=name, place=Placement((domains or {}).get(name), max_down_per_domain, 0, closed))
        )
    (run, turn), turns = until_work(planned(hosts, **settings)), []
    while turn:
        turns.append(turn)
        run, turn = until_work(run, [ending(name, fates[name]) for name in turn])
    return turns, {name: host.outcome for name, host in run.hosts.items()}, run


@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.sampled_from(["updated"] * 4 + ["rolled_back", "failed", "unreachable"])),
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
        down.update(domains[name] for name in turn if fates[name] in ("failed", "unreachable"))
        failures += sum(fates[name] != "updated" for name in turn)
    taken = [name for turn in turns for name in turn]
    assert len(taken) == len(set(taken))
    for name, outcome in outcomes.items():
        assert outcome == (fates[name] if name in taken else "not_attempted")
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


def at_work(names, **settings):
    return until_work(planned([surveyed("1", "2", name=name) for name in names], **settings))[0]


def test_the_line_of_a_long_wait_says_for_whom_how_long_and_what_was_last_heard():
    wait = Wait("it to come back from its reboot", 1500, "Host key verification failed.\r\n")
    progress = events.Progress("db1", 1, Activity.REBOOT, Condition(), wait=wait)
    assert describe_waits(decide(at_work(["db1", "db2"]), [progress], at(1))[0], 60) == (
        "db1: waiting up to 24 min 0 s more for it to come back from its reboot. "
        "Its connection last said: Host key verification failed."
    )


def test_a_halt_is_told_once_and_while_hosts_are_still_at_work():
    trouble = events.Progress("a", 1, Activity.WAY_BACK, Condition(), is_troubled=True)
    run, commands = decide(at_work("ab", waves=["100%"]), [trouble], at(1))
    assert commands == [events.RunTasks("halt")] and run.hosts["b"].task.holds_room
    run, commands = decide(run, [events.TasksEnded()], at(1))
    assert (commands, run.phase) == ([], Phase.WORK)


def test_failing_tasks_of_the_soak_halt_the_run_and_end_the_soak():
    run, commands = decide(at_work("ab", soak=600), [ending("a", "updated")], at(1))
    assert commands[-1] == events.RunTasks("soak")
    assert decide(run, [events.TasksEnded()], at(2))[0].phase is Phase.SOAK
    run = decide(decide(run, [events.TasksEnded("an alert")], at(2))[0], [events.TasksEnded()], at(2))[0]
    assert (run.halted, run.hosts["a"].task.goal.errand) == ("the soak of wave 1 failed: an alert", "watch")
