#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: rollout_host
short_description: One step of the rollout role, on a host
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - This module is a part of the role C(imagefleet.linux.rollout). Use the role; the options here may change.
  - It does in one run what would take several runs of the other modules.
extends_documentation_fragment:
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._sysupdate
  - imagefleet.linux._sysupdate.selection
  - imagefleet.linux._sysupdate.sources
  - imagefleet.linux._download
attributes:
  check_mode:
    description: Can run in check mode.
    support: partial
    details: Only O(step=survey) and O(step=status) run; the other steps are skipped.
  diff_mode:
    description: Shows the state before and after in diff mode.
    support: none
options:
  step:
    description: The step to take.
    type: str
    required: true
    choices: [survey, stage, claim, commit, verify, confirm, reject, withdraw, close, note_canary, status]
  version:
    description: The version that the step is about.
    type: str
  previous:
    description: The version that O(step=reject) goes back to.
    type: str
  going_back:
    description: Whether O(step=survey) is for a rollback, which needs no repository.
    type: bool
    default: false
  staging:
    description: Whether O(step=survey) is for a run that only stages.
    type: bool
    default: false
  examine:
    description: Whether O(step=survey) runs the health checks.
    type: bool
    default: false
  claimant:
    description: The run for which the step claims the host, with C(run), C(controller), C(machine) and C(process).
    type: dict
  stamp:
    description: As the survey returned it. A host that another run has worked on since is left alone.
    type: str
  expected:
    description: The version that the host should be running, or empty for none. If it runs another, it is left alone.
    type: str
  heed_inhibitors:
    description: Whether a lock that inhibits shutdown has the host left alone.
    type: bool
    default: false
  drain:
    description: Whether O(step=claim) notes that the host is about to be drained.
    type: bool
    default: false
  undrained:
    description: Whether closing the trial also notes that the host is back in service.
    type: bool
    default: false
  keep_claim:
    description: Whether the host stays claimed and drained after the trial is closed, for the next one.
    type: bool
    default: false
  canary:
    description: The name of the canary on which O(version) failed.
    type: str
  extension_root:
    description: Where O(step=status) looks for extensions, if not below O(root).
    type: path
  components:
    description: The components that move with the OS, each with its version, or with null for O(step=survey).
    type: dict
    default: {}
  activation:
    description: Whether a version starts through the boot menu, through the operator's tasks, or with no reboot.
    type: str
    default: boot
    choices: [boot, tasks, refresh]
  guard:
    description: As C(rollout_guard).
    type: str
    default: auto
    choices: [auto, credentials, etc, none]
  guard_deadline:
    description: As C(rollout_guard_deadline).
    type: int
    default: 600
  guard_extension:
    description: Seconds that O(step=verify) adds to a fresh deadline.
    type: int
    default: 0
  checks:
    description: The health checks that O(step=survey) judges and O(step=verify) runs, with their defaults filled in.
    type: list
    elements: dict
    default: []
  confirm:
    description: Whether O(step=verify) goes on to confirm a healthy host.
    type: bool
    default: false
  close:
    description: Whether a step that succeeds also closes the trial.
    type: bool
    default: false
  next_release:
    description: As C(rollout_next_release).
    type: dict
    default: {}
  refresh:
    description: As C(rollout_refresh).
    type: list
    elements: str
    default: []
    choices: [sysext, confext]
  restart_units:
    description: As C(rollout_restart_units).
    type: list
    elements: str
    default: []
  log_command:
    description: As C(rollout_log_command).
    type: str
"""

EXAMPLES = r"""
- name: See where a host stands
  imagefleet.linux.rollout_host:
    step: survey
"""

RETURN = r"""
running:
  description: The version that the host runs.
  returned: except by O(step=stage)
  type: str
notes:
  description: Warnings, for the report.
  returned: success
  type: list
  elements: str
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._module import LOCK_OPTION, Module, run_module
from ..module_utils._sysupdate.options import SELECTION_OPTIONS
from ..module_utils._trial.options import StepOptions
from ..module_utils._trial.protocol import ActivationKind, GuardSetting, Step
from ..module_utils._trial.steps import take_step


def main() -> None:
    module = Module(
        argument_spec={
            "step": {"type": "str", "required": True, "choices": Step.choices()},
            "version": {"type": "str"},
            "previous": {"type": "str"},
            "going_back": {"type": "bool", "default": False},
            "staging": {"type": "bool", "default": False},
            "examine": {"type": "bool", "default": False},
            "claimant": {"type": "dict"},
            "stamp": {"type": "str"},
            "expected": {"type": "str"},
            "heed_inhibitors": {"type": "bool", "default": False},
            "drain": {"type": "bool", "default": False},
            "undrained": {"type": "bool", "default": False},
            "keep_claim": {"type": "bool", "default": False},
            "canary": {"type": "str"},
            "extension_root": {"type": "path"},
            "components": {"type": "dict", "default": {}},
            "activation": {"type": "str", "default": "boot", "choices": ActivationKind.choices()},
            "guard": {"type": "str", "default": "auto", "choices": GuardSetting.choices()},
            "guard_deadline": {"type": "int", "default": 600},
            "guard_extension": {"type": "int", "default": 0},
            "checks": {"type": "list", "elements": "dict", "default": []},
            "confirm": {"type": "bool", "default": False},
            "close": {"type": "bool", "default": False},
            "next_release": {"type": "dict", "default": {}},
            "refresh": {"type": "list", "elements": "str", "default": [], "choices": ["sysext", "confext"]},
            "restart_units": {"type": "list", "elements": "str", "default": []},
            "log_command": {"type": "str"},
            **SELECTION_OPTIONS,
            **LOCK_OPTION,
        },
        required_if=[("step", step, ["version"]) for step in ("stage", "commit", "confirm", "reject", "note_canary")],
        supports_check_mode=True,
        unlogged=("checks", "log_command"),
    )
    if module.check_mode and module.params["step"] not in (Step.SURVEY, Step.STATUS):
        module.exit_json(skipped=True, msg="only the steps that read run in check mode")
    run_module(module, lambda machine: take_step(machine, StepOptions.from_params(module.params)))


if __name__ == "__main__":
    main()
