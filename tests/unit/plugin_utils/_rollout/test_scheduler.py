"""Whole runs of the deciding code, with each host's fate given beforehand."""

import tempfile
from collections import Counter
from datetime import datetime, timedelta, timezone

from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.run_state import HostRecord, RunRecord, Store
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.scheduler import Conductor
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings import read_run_settings

DEFAULTS = {
    "mode": "rollout",
    "waves": [1, "100%"],
    "max_failures": 0,
    "max_down_per_domain": 1,
    "soak": 0,
    "pause": 0,
    "revert_on_halt": False,
    "report_dir": ".",
}


def conduct(fates, domains=None, windows=None, **settings):
    """Returns the turns, the outcomes and the run. A fate of None is a host that Ansible drops."""
    with tempfile.TemporaryDirectory() as directory:
        store, run = Store(directory), RunRecord("id", list(fates), 0, {})
        for name in fates:
            closed = (windows or {}).get(name, [])
            store.save(HostRecord(name, (domains or {}).get(name), closed, survey={"image": "os", "trial": None}))
        conductor = Conductor(run, store, read_run_settings({**DEFAULTS, **settings}), lambda text: None)
        conductor.plan()
        turns = []
        for wave in range(1, len(run.waves) + 1):
            while turn := conductor.next_turn(wave):
                turns.append(turn)
                for host in store.hosts(turn):
                    host.outcome, host.down = fates[host.name], fates[host.name] in ("failed", "unreachable", None)
                    store.save(host)
        return turns, {host.name: host.outcome for host in store.hosts(run.hosts)}, run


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
