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
    It does so also where the vendor's default says the same, since the next image may have another default.
  - Without O(now) it fetches and removes nothing, and the next update does that.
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
  now:
    description:
      - Also fetch the files of the features that are on for the version that the host runs, remove those of the
        features that are off, and merge the extensions among them. The OS stays on its version.
    type: bool
    default: false
    version_added: 1.2.0
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._sysupdate
  - imagefleet.linux._sysupdate.risks
  - imagefleet.linux._sysupdate.loader
  - imagefleet.linux._sysupdate.sources
  - imagefleet.linux._download
"""

EXAMPLES = r"""
- name: Install and merge the development tools at once
  imagefleet.linux.sysupdate_feature:
    name: [devel]
    now: true

- name: Have the development tools from the next update on, and no other feature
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
actions:
  description: With O(now), what was fetched and removed, as M(imagefleet.linux.sysupdate_transfer) gives it.
  returned: success
  type: list
  elements: dict
  version_added: 1.2.0
kept:
  description: With O(now), what stays of features that are off, as that module gives it.
  returned: success
  type: list
  elements: dict
  version_added: 1.2.0
extensions:
  description: With O(now), the names of the merged extensions by kind.
  returned: success
  type: dict
  version_added: 1.2.0
bytes_downloaded:
  description: The bytes of payloads that were fetched.
  returned: success
  type: int
  version_added: 1.2.0
reboot_required:
  description: With O(now), whether a reboot would change what runs, as it does for a UKI addon.
  returned: success
  type: bool
  version_added: 1.2.0
"""

from typing import Any

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._configure.results import feature_result
from ..module_utils._configure.run import configure_updates
from ..module_utils._module import LOCK_OPTION, ROOT_OPTION, Module, run_module
from ..module_utils._system.machine import Machine
from ..module_utils._sysupdate.configure import ConfigureOptions
from ..module_utils._sysupdate.feature import FeatureState
from ..module_utils._sysupdate.options import RISK_OPTIONS, SOURCE_OPTIONS

ARGUMENTS: dict[str, Any] = {
    "name": {"type": "list", "elements": "str", "required": True},
    "state": {"type": "str", "default": "enabled", "choices": FeatureState.choices()},
    "exclusive": {"type": "bool", "default": False},
    "allow_unknown": {"type": "bool", "default": False},
    "now": {"type": "bool", "default": False},
    "component": {"type": "str"},
    **RISK_OPTIONS,
    **SOURCE_OPTIONS,
    **ROOT_OPTION,
    **LOCK_OPTION,
}


def run(machine: Machine, params: dict[str, Any], *, check_mode: bool) -> object:
    options = ConfigureOptions.of_feature(params)
    outcome = configure_updates(machine, options, params["lock_timeout"], check_mode=check_mode)
    return feature_result(machine, outcome, params["component"])


def main() -> None:
    module = Module(argument_spec=ARGUMENTS, supports_check_mode=True)
    run_module(module, lambda machine: run(machine, module.params, check_mode=module.check_mode))


if __name__ == "__main__":
    main()
