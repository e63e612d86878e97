#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: rollout_check
short_description: Check a version and make it stay, for a rollout
version_added: 1.2.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - This module is a part of the role C(imagefleet.linux.rollout). Use the role; the options here may change.
  - It is for a host that has no extensions.
extends_documentation_fragment:
  - imagefleet.linux._common.root
  - imagefleet.linux._rollout
  - imagefleet.linux._sysupdate
  - imagefleet.linux._sysupdate.selection
  - imagefleet.linux._sysupdate.loader
  - imagefleet.linux._sysupdate.sources
  - imagefleet.linux._download
"""

EXAMPLES = r"""
- name: Roll out the newest version
  ansible.builtin.include_role:
    name: imagefleet.linux.rollout
"""

RETURN = r"""
notes:
  description: Warnings, for the report.
  returned: success
  type: list
  elements: str
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._module import Module, run_module
from ..module_utils._sysupdate.options import SELECTION_OPTIONS
from ..module_utils._trial.protocol import REQUEST_OPTION
from ..module_utils._trial.steps import take_step


def main() -> None:
    module = Module(
        argument_spec={**SELECTION_OPTIONS, **REQUEST_OPTION}, supports_check_mode=True, unlogged=("request",)
    )
    if module.check_mode:
        module.exit_json(skipped=True, msg="this step does not run in check mode")
    run_module(module, lambda machine: take_step(machine, module.params))


if __name__ == "__main__":
    main()
