#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: rollout_mark
short_description: Claim or release a host, for a rollout
version_added: 1.2.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - This module is a part of the role C(imagefleet.linux.rollout). Use the role; the options here may change.
  - It writes the host's record and nothing else.
extends_documentation_fragment:
  - imagefleet.linux._common.root
  - imagefleet.linux._rollout
  - imagefleet.linux._sysupdate
  - imagefleet.linux._sysupdate.loader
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

from ..module_utils._module import ROOT_OPTION, Module, run_module
from ..module_utils._system.boot.options import LOADER_OPTION
from ..module_utils._trial.marks import mark_host
from ..module_utils._trial.protocol import REQUEST_OPTION


def main() -> None:
    module = Module(
        argument_spec={**ROOT_OPTION, **LOADER_OPTION, **REQUEST_OPTION, "component": {"type": "str"}},
        supports_check_mode=True,
        unlogged=("request",),
    )
    if module.check_mode:
        module.exit_json(skipped=True, msg="this step does not run in check mode")
    run_module(module, lambda machine: mark_host(machine, module.params))


if __name__ == "__main__":
    main()
