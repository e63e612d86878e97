"""Surveyed hosts and planned runs, for tests of the code that decides."""

import time

from ansible_collections.imagefleet.linux.plugins.module_utils._system.rollout_record import Claimant, TrialState
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.findings import Survey
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.protocol import OpenTrial, Position, Running
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet.plan import plan_run
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet.state import Moment, RunTerms
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.surveyed import Surveyed
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.amounts import parse_amount
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.host import Wishes
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Mode, Placement, RunSettings


def surveyed(running, obtainable="", *, name="name", place=None, image="os", trial=None, found=None, **wishes):
    """Versions are given as words. `found` has more of them, by the survey's fields. `trial` is "NEW OLD STATE"."""
    lists = {"installed": running, "obtainable": obtainable, "offered": obtainable, **(found or {})}
    lists = {key: words.split() for key, words in {"whole": lists["installed"], **lists}.items()}
    if trial:
        version, previous, state = trial.split()
        trial = OpenTrial(version, previous, TrialState(state), "now" if running == previous else "before")
    survey = Survey(image, Position("now", running=Running(running), trial=trial), **lists)
    return Surveyed(name, place or Placement(), Wishes(**wishes), survey)


def run_settings(mode="rollout", *, waves=(1, "100%"), max_failures=0, max_down=None, **more):
    sizes, budget = tuple(parse_amount(size, "") for size in waves), parse_amount(max_failures, "", may_be_zero=True)
    return RunSettings(Mode(mode), sizes, budget, max_down and parse_amount(max_down, ""), **more)


def planned(hosts, *, forks=100, **settings):
    terms = RunTerms(Claimant("run", "", "", ""), Mode.ROLLOUT, forks, Moment(0, 0))
    return plan_run(terms, run_settings(**settings), hosts, (), {}, time.time())
