#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysupdate_info
short_description: List the transfers, features and versions of a host
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Reads the C(sysupdate.d) files, what their targets hold and what their sources offer.
  - It takes no lock, so it can watch an update that is running.
options:
  offline:
    description:
      - Do not read the sources. No version is then available, and there is no candidate.
    type: bool
    default: false
extends_documentation_fragment:
  - imagefleet.linux._common.read_only
  - imagefleet.linux._common.root
  - imagefleet.linux._sysupdate
  - imagefleet.linux._sysupdate.selection
  - imagefleet.linux._sysupdate.loader
  - imagefleet.linux._sysupdate.sources
  - imagefleet.linux._download
seealso:
  - module: imagefleet.linux.sysupdate_transfer
"""

EXAMPLES = r"""
- name: Look for an update
  imagefleet.linux.sysupdate_info:
  register: sysupdate

- name: Say what was found
  ansible.builtin.debug:
    msg: "Version {{ sysupdate.candidate }} can be installed"
  when: sysupdate.candidate is not none
"""

RETURN = r"""
transfers:
  description: Every transfer in file order, with the settings of its C([Transfer]) section in snake case.
  returned: success
  type: list
  elements: dict
  contains:
    name:
      description: The name of its file.
      type: str
    path:
      description: Where that file is. Null for an inline transfer.
      type: str
    enabled:
      description: Whether its features have it on.
      type: bool
    change_log:
      description: The URLs in C(ChangeLog=), with C(@v) expanded to RV(candidate), or else to RV(current_version).
      type: list
      elements: str
    is_boot_entry:
      description: Whether a boot loader reads its files. These are installed last and removed first.
      type: bool
    source:
      description: The settings of C([Source]) in snake case, with specifiers expanded.
      type: dict
    target:
      description: The settings of C([Target]) likewise, and in C(resolved_path) the directory or disk that is meant.
      type: dict
    instances:
      description:
        - What the target holds, newest first, each with C(version), C(name), C(partition), C(protected) (a reason
          or null) and C(state) (C(installed), C(pending), C(partial), C(leftover) or C(empty)).
      type: list
      elements: dict
    error:
      description: Why its target cannot be read. If the transfer is on, the sources are then not read.
      returned: if the target cannot be read
      type: str
features:
  description:
    - Every feature by name, with C(enabled), C(masked), C(description), C(documentation), C(app_stream), C(path),
      C(transfers) and C(decided_by) (the file and line that sets C(Enabled=)).
    - C(suggested) says whether the vendor suggests it for this host, from C(suggest) or else the conditions in
      C(suggest_on). It is null if the host's C(systemd-analyze) cannot test those, as with another O(root).
  returned: success
  type: dict
versions:
  description: Every version that is installed, staged or available, newest first.
  returned: success
  type: list
  elements: dict
  contains:
    version:
      description: The version.
      type: str
    installed:
      description: At least one enabled transfer has it.
      type: bool
    incomplete:
      description: It is installed, but not for every enabled transfer.
      type: bool
    staged:
      description: All that it lacks is downloaded and pending.
      type: bool
    available:
      description: The source of every enabled transfer has it.
      type: bool
    obsolete:
      description: It is older than a C(MinVersion=).
      type: bool
    protected:
      description: It is held, or a C(ProtectVersion=) names it.
      type: bool
    held:
      description: Why no update removes it, or one of its parts. Else null.
      type: str
      version_added: 1.2.0
    banned:
      description: Why C(state=latest) passes over it, by the host's record of rollouts. Else null.
      type: str
      version_added: 1.2.0
    change_log:
      description: The URLs in C(ChangeLog=) of the enabled transfers, with this version in the place of C(@v).
      type: list
      elements: str
      version_added: 1.2.0
    booted:
      description: The host runs it.
      type: bool
    revoked:
      description: Its publisher has recalled it.
      type: bool
      version_added: 1.2.0
revoked:
  description:
    - The versions that their publisher has recalled, oldest first, also those that the host does not have.
    - Unless in check mode, the host remembers them. With O(offline) they are those that it has seen before.
  returned: success
  type: list
  elements: str
  version_added: 1.2.0
stepping_stones:
  description: The versions that, by their publisher's word, a host should not skip.
  returned: success
  type: list
  elements: str
  version_added: 1.2.0
candidate:
  description: The version that C(state=latest) would install or complete, or null.
  returned: success
  type: str
current_version:
  description: What C(CurrentSymlink=) points at, else the newest installed version.
  returned: success
  type: str
booted_version:
  description:
    - The version that runs, by the mounted partitions, the booted entry or else os-release.
      Null for a component that is no part of the OS.
  returned: success
  type: str
reboot_required:
  description: Whether a reboot would change the version or the profile that runs.
  returned: success
  type: bool
components:
  description: The names of the host's components.
  returned: success
  type: list
  elements: str
component:
  description:
    - What the C(.component) file of O(component) says, with C(enabled), C(description), C(documentation) (a list),
      C(decided_by), C(suggest), C(suggest_on) and C(suggested), as for a feature. Null for the OS.
  returned: success
  type: dict
  version_added: 1.1.0
history:
  description:
    - The last 50 trials that rollouts have made of the OS, or of O(component), oldest first. Only root can read them.
    - Each has C(time) (UTC), C(run) (the ID of the run's report), C(from_version), C(to_version), C(verdict)
      (V(good), V(bad) or V(unknown)) and C(reason).
  returned: success
  type: list
  elements: dict
  version_added: 1.2.0
progress:
  description: The download that is running, with C(name), C(bytes_done) and C(bytes_total). Else null.
  returned: success
  type: dict
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._module import Module, run_module
from ..module_utils._sysupdate.info import InfoOptions, describe
from ..module_utils._sysupdate.options import SELECTION_OPTIONS


def main() -> None:
    module = Module(
        argument_spec={"offline": {"type": "bool", "default": False}, **SELECTION_OPTIONS}, supports_check_mode=True
    )
    run_module(module, lambda machine: describe(machine, InfoOptions.from_params(module.params)))


if __name__ == "__main__":
    main()
