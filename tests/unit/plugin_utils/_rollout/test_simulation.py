"""Whole runs on random fleets. SIMULATED_FLEETS says how many; `make simulate` takes 10,000."""

import os
from collections import Counter
from dataclasses import replace

import pytest

from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout import limits, preparation, scheduler
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning import pinning, plan
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.run_state import Outcome
from support.simulated_fleet import Machine, SimulatedFleet, play

FLEETS = int(os.environ.get("SIMULATED_FLEETS", "1000"))


def test_no_run_breaks_a_limit_hides_a_drain_or_is_called_clean_wrongly():
    outcomes = Counter()
    for seed in range(FLEETS):
        try:
            fleet, run = play(seed)
        except AssertionError as error:
            raise AssertionError(f"with the seed {seed}") from error
        outcomes.update(host.outcome for host in run.hosts.values())
        untroubled = not any(one.fate or one.sick_on - {"1"} or one.rejected for one in fleet.machines.values())
        if untroubled and not run.halted and run.settings.mode == "rollout":
            stuck = [one for one in fleet.machines.values() if one.is_sick]
            assert stuck or all(map(run.is_clean, run.hosts.values())), f"with the seed {seed}, it did not get done"
    assert set(outcomes) == set(Outcome) - {Outcome.STAGED}


def first_hosts_limit(patch):
    def domain_limits(hosts):
        hosts = list(hosts)
        return {host.place.domain: hosts[0].place.limit for host in hosts if host.place.domain is not None}

    patch.setattr(limits, "domain_limits", domain_limits)
    patch.setattr(plan, "domain_limits", domain_limits)


def lost_hosts_do_not_count(patch):
    real = SimulatedFleet.survey

    def survey(fleet, name, terms):
        host = real(fleet, name, terms)
        return replace(host, down=False) if fleet.machines[name].fate == "lost before the role" else host

    patch.setattr(SimulatedFleet, "survey", survey)


def the_survey_runs_no_checks(patch):
    real = preparation.ask_survey
    patch.setattr(preparation, "ask_survey", lambda *arguments, examine: real(*arguments, examine=False))


def a_pin_moves_every_host(patch):
    real = pinning.pin_versions

    def pin_versions(hosts, mode):
        pin = next((host.wishes.version for host in hosts if host.wishes.version), None)
        for host in hosts:
            host.wishes = replace(host.wishes, version=host.wishes.version or pin)
        return real(hosts, mode)

    patch.setattr(pinning, "pin_versions", pin_versions)


def a_drain_is_not_recorded(patch):
    patch.setattr(Machine, "_claim", lambda machine, options: None)


def a_failed_canary_is_forgotten(patch):
    patch.setattr(plan, "failed_canary", lambda hosts: None)


def no_limit_is_checked_at_admission(patch):
    patch.setattr(scheduler.Limits, "obstacle", lambda self, host: "")


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        (first_hosts_limit, "domain's limit"),
        (lost_hosts_do_not_count, "breaks"),
        (the_survey_runs_no_checks, "breaks"),
        (a_pin_moves_every_host, "went down unasked|is not clean"),
        (a_drain_is_not_recorded, "is drained|breaks"),
        (a_failed_canary_is_forgotten, "has failed its canary"),
        (no_limit_is_checked_at_admission, "breaks"),
    ],
)
def test_the_simulation_catches_a_fault(monkeypatch, fault, complaint):
    """All but the last are faults of release 1.0.0."""
    fault(monkeypatch)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(1500):
            play(seed)
