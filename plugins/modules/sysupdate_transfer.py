#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysupdate_transfer
short_description: Install, stage or remove a version of an image
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Does the work of C(systemd-sysupdate) from the same C(sysupdate.d) files, without needing it.
  - Nothing gets its final name or label before all parts of the version are verified.
    The booted version, the fallback of a trial and whatever is in use or linked are never removed.
  - It does not reboot. The role C(imagefleet.linux.rollout) does that, with health checks.
requirements:
  - C(gpgv) or C(gpg), to verify signatures
options:
  state:
    description:
      - V(latest) installs the newest version that every enabled transfer can get, and completes one that lacks parts.
        It passes over a version that a rollout has banned.
      - V(present) installs O(version), even an older one, and points each C(CurrentSymlink=) at it.
        It needs no network if that version is installed or staged, but then asks once whether it is revoked.
        A revoked version is never installed.
      - V(staged) downloads and verifies O(version), or else the newest, and leaves it pending so that nothing boots it.
        A staged partition keeps its type and the label C(_empty), as C(systemd-repart) expects.
      - V(absent) removes O(version).
      - V(vacuumed) removes versions beyond C(InstancesMax=), pending versions and leftovers.
      - V(latest), V(present) and V(vacuumed) also remove the files of features that are off or masked.
    type: str
    default: latest
    choices: [latest, present, staged, absent, vacuumed]
  version:
    description:
      - The version, as a quoted string or an integer. Required for V(present) and V(absent).
    type: raw
  instances_max:
    description:
      - How many versions to keep, in place of C(InstancesMax=) in every transfer.
        At least V(2), or V(1) with O(state=vacuumed).
    type: int
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._sysupdate
  - imagefleet.linux._sysupdate.selection
  - imagefleet.linux._sysupdate.loader
  - imagefleet.linux._sysupdate.sources
  - imagefleet.linux._sysupdate.risks
  - imagefleet.linux._download
seealso:
  - module: imagefleet.linux.sysupdate_info
"""

EXAMPLES = r"""
- name: Install the newest version into the spare slots
  imagefleet.linux.sysupdate_transfer:

- name: Download version 3 now, for a later maintenance window
  imagefleet.linux.sysupdate_transfer:
    state: staged
    version: "3"

- name: Keep an extension up to date without a definition file
  imagefleet.linux.sysupdate_transfer:
    transfers:
      - name: k3s
        source: {type: url-file, path: "https://updates.example.com/k3s/", match_pattern: k3s_@v.raw}
        target: {type: regular-file, path: /var/lib/k3s, current_symlink: /etc/extensions/k3s.raw}
"""

RETURN = r"""
version:
  description: The version that was installed, staged or found in place. After a removal, the current version.
  returned: success
  type: str
previous_version:
  description: The current version before the run. That is what C(CurrentSymlink=) points at, else the newest installed.
  returned: success
  type: str
booted_version:
  description:
    - The version that runs, by the mounted partitions, the booted entry or else os-release.
      Null for a component that is no part of the OS.
  returned: success
  type: str
reboot_required:
  description: Whether a reboot would now change the version or the profile that runs.
  returned: success
  type: bool
actions:
  description: What was done, or in check mode would be, in order.
  returned: success
  type: list
  elements: dict
  contains:
    action:
      description: One of C(remove), C(acquire), C(stage), C(install), C(link), C(unlink), C(seal) and C(repair_table).
      type: str
    transfer:
      description: The name of the transfer's file.
      type: str
    version:
      description: The version concerned. Null for a leftover.
      type: str
    name:
      description: The name of the payload, file, partition or link.
      type: str
    bytes:
      description: The size of the full download, for C(acquire) from a server that states it. Else 0.
      type: int
kept:
  description: What stays of features that are not on, each with C(transfer), C(version), C(name) and C(reason).
  returned: success
  type: list
  elements: dict
bytes_to_download:
  description: The sum of C(bytes) over RV(actions). A delta or a resumed download fetches less.
  returned: success
  type: int
notified:
  description: The sockets in C(/run/systemd/sysupdate/notify) that were told of a new version.
  returned: success
  type: list
  elements: str
  version_added: 1.1.0
bytes_downloaded:
  description: The bytes of payloads that were fetched. Manifests do not count.
  returned: success
  type: int
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._module import LOCK_OPTION, Module, run_module
from ..module_utils._sysupdate.options import RISK_OPTIONS, SELECTION_OPTIONS
from ..module_utils._sysupdate.plan.wanted import UpdateState
from ..module_utils._sysupdate.update import UpdateOptions, update


def main() -> None:
    module = Module(
        argument_spec={
            "state": {"type": "str", "default": "latest", "choices": UpdateState.choices()},
            "version": {"type": "raw"},
            "instances_max": {"type": "int"},
            **SELECTION_OPTIONS,
            **RISK_OPTIONS,
            **LOCK_OPTION,
        },
        supports_check_mode=True,
    )
    run_module(
        module, lambda machine: update(machine, UpdateOptions.from_params(module.params), check_mode=module.check_mode)
    )


if __name__ == "__main__":
    main()
