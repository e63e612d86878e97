"""Role variables and a run's state, for calling the service code without Ansible."""

from ansible_collections.imagefleet.linux.plugins.module_utils._trial.protocol import Claimant, SurveyResult
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.run_state import (
    HostState,
    RunState,
    RunTerms,
    Wave,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Mode, RunSettings
from ansible_collections.imagefleet.linux.plugins.plugin_utils._variables import Variables

ODD_NAMES = (
    'a"b',
    "back\\slash",
    "two\nlines",
    "x} 1\n# TYPE y",
    "cr\rlf",
    "naïve \u2028",
    "bytes\udcff",
    "{{ 6 * 7 }}",
)


def variables(**values):
    named = {f"rollout_{name}": value for name, value in values.items()}
    return Variables({"inventory_hostname": "Node1", **named}.get, "rollout_")


def run_of(*names, version="2", **fields):
    """A run in its only wave, whose hosts all have those `fields`."""
    hosts = {name: HostState(name, survey=SurveyResult("os", "1"), running_version=version, **fields) for name in names}
    terms, settings = RunTerms(Claimant("run-1", "", "", ""), Mode.ROLLOUT, 5), RunSettings(Mode.ROLLOUT, (), None)
    return RunState(terms, settings, 1000, hosts, {"os": version}, (Wave(names),), wave=1)
