#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysext_info
short_description: List system or configuration extensions, and what is merged where
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Reports each installed extension, its release data and whether it fits the host, and the state of each hierarchy.
  - Disk images are opened in a private mount namespace, which takes root. Without root their status is V(unknown).
options:
  next_os_release:
    description:
      - An OS version to check the extensions against, for RV(incompatible_with_next).
      - 'Either the text of a whole os-release file, or a mapping of the fields that will change, such as
        C({VERSION_ID: "2"}). There, null removes a field, and keys may be in lower case.'
    type: raw
extends_documentation_fragment:
  - imagefleet.linux._common.read_only
  - imagefleet.linux._common.root
  - imagefleet.linux._sysext
seealso:
  - module: imagefleet.linux.sysext_merge
"""

EXAMPLES = r"""
- name: Ask which extensions version 2 would leave behind
  imagefleet.linux.sysext_info:
    next_os_release:
      VERSION_ID: "2"
  register: sysexts

- name: Stop if there are any
  ansible.builtin.assert:
    that: sysexts.incompatible_with_next == []
"""

RETURN = r"""
extensions:
  description: The names of the extensions that are merged now.
  returned: success
  type: list
  elements: str
skipped_extensions:
  description: The C(name), C(status) and C(reason) of each extension that a merge would skip.
  returned: success
  type: list
  elements: dict
images:
  description: The installed extensions, in the order of merging.
  returned: success
  type: list
  elements: dict
  contains:
    name:
      description: The extension's name.
      type: str
    path:
      description: Its entry in the search path, below O(root).
      type: str
    resolved_path:
      description: The image or directory that the entry leads to, through links and C(.v) directories.
      type: str
    format:
      description: V(directory), V(subvolume), V(gpt) or the name of a file system. Null if it was not opened.
      type: str
    protection:
      description: V(unprotected), V(verity) or V(signed) for a disk image that was opened, else null.
      type: str
    release:
      description: The fields of its extension-release file.
      type: dict
    status:
      description: V(usable), V(incompatible), V(masked), V(broken), V(missing) or V(unknown).
      type: str
    compatible:
      description: Whether a merge would take it.
      type: bool
    reason:
      description: Why not, or null.
      type: str
    merged:
      description: Whether an extension of this name is merged now.
      type: bool
hierarchies:
  description: Those that the host is set up with, by default C(/usr) and C(/opt) or C(/etc), and all that are merged.
  returned: success
  type: list
  elements: dict
  contains:
    path:
      description: The hierarchy.
      type: str
    merged:
      description: Whether extensions are merged over it.
      type: bool
    extensions:
      description: All extensions of that merge, as C(systemd-sysext status) lists them.
      type: list
      elements: str
    writes:
      description: V(refused), V(persistent) or V(ephemeral). Null if nothing is merged.
      type: str
    since:
      description: When it was merged, in ISO 8601. Null if nothing is merged.
      type: str
lost_at_boot:
  description:
    - The C(name) and C(reason) of each extension that is merged or would be now, and will not be after the next boot.
    - Those that live in C(/run) are left out.
  returned: success
  type: list
  elements: dict
hidden_paths:
  description: What a merge would hide of the host or of an extension. A file that replaces a file is not listed.
  returned: success
  type: list
  elements: dict
  version_added: 1.1.0
  contains:
    path:
      description: The path in the merged hierarchy.
      type: str
    reason:
      description: What lies there, and what it hides.
      type: str
      sample: /usr/sbin is a directory in the sysext vrrp, which hides a link to bin of the host
    harmful:
      description: Whether it takes a directory of the host away, so that the merge needs C(allow_hiding).
      type: bool
settings:
  description:
    - The C(mutable), C(noexec), C(force), C(image_policy), C(hierarchies) and C(mount_options) that a merge would use.
  returned: success
  type: dict
setting_origins:
  description:
    - Where each of RV(settings) comes from. That is a file, mostly with its line, or else V(the task),
      V(an earlier task), V(the current merge), V(the kernel command line) or V(default).
  returned: success
  type: dict
  version_added: 1.1.0
refresh_needed:
  description: Whether M(imagefleet.linux.sysext_merge) would change anything. Null if a status is V(unknown).
  returned: success
  type: bool
incompatible_with_next:
  description: The C(name) and C(reason) of each extension that fits the host now, but not the next OS version.
  returned: when O(next_os_release) is given
  type: list
  elements: dict
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._configure.waiting import read_withheld
from ..module_utils._module import ROOT_OPTION, Module, run_module
from ..module_utils._sysext.info import InfoOptions, describe
from ..module_utils._sysext.options import KIND_OPTION, SELECTION_OPTIONS


def main() -> None:
    module = Module(
        argument_spec={"next_os_release": {"type": "raw"}, **KIND_OPTION, **SELECTION_OPTIONS, **ROOT_OPTION},
        supports_check_mode=True,
    )
    run_module(
        module, lambda machine: describe(machine, InfoOptions.from_params(module.params), read_withheld(machine))
    )


if __name__ == "__main__":
    main()
