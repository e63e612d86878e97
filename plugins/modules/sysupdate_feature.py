#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysupdate_feature
short_description: Turn optional features on and off
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Writes the drop-in that C(updatectl) writes, C(NAME.feature.d/50-systemd-sysupdate-enabled.conf) below C(/etc).
    A feature that is already as wanted is left alone.
  - It fetches and removes nothing. The role C(imagefleet.linux.sysupdate) does that too, for the running version.
options:
  name:
    description: The features.
    type: list
    elements: str
    required: true
  state:
    description:
      - V(default) removes the drop-in and any mask in C(/etc). V(masked) hides the feature, which is then off.
    type: str
    default: enabled
    choices: [enabled, disabled, default, masked]
  exclusive:
    description: With O(state=enabled), turn all other features off.
    type: bool
    default: false
  allow_unknown:
    description: Accept names that the host does not know, such as a feature that the next version brings.
    type: bool
    default: false
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._sysupdate
"""

EXAMPLES = r"""
- name: Have the development tools, and no other feature
  imagefleet.linux.sysupdate_feature:
    name: [devel]
    exclusive: true
"""

RETURN = r"""
features:
  description: Every feature by name after the change, as M(imagefleet.linux.sysupdate_info) gives them.
  returned: success
  type: dict
enabled_transfers:
  description: The transfers that this switched on.
  returned: success
  type: list
  elements: str
disabled_transfers:
  description: The transfers that this switched off.
  returned: success
  type: list
  elements: str
"""

from ..module_utils._module import LOCK_OPTION, ROOT_OPTION, Module, run_module
from ..module_utils._sysupdate.feature import FeatureOptions, FeatureState, switch


def main() -> None:
    module = Module(
        argument_spec={
            "name": {"type": "list", "elements": "str", "required": True},
            "state": {"type": "str", "default": "enabled", "choices": FeatureState.choices()},
            "exclusive": {"type": "bool", "default": False},
            "allow_unknown": {"type": "bool", "default": False},
            "component": {"type": "str"},
            **ROOT_OPTION,
            **LOCK_OPTION,
        },
        supports_check_mode=True,
    )
    run_module(
        module, lambda machine: switch(machine, FeatureOptions.from_params(module.params), check_mode=module.check_mode)
    )


if __name__ == "__main__":
    main()
