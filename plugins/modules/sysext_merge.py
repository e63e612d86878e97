#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysext_merge
short_description: Merge, refresh or unmerge system and configuration extensions
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Lays the installed extensions over C(/usr) and C(/opt), or over C(/etc), as C(systemd-sysext) and
    C(systemd-confext) do. It needs neither, and each can take over a merge from the other.
  - A new overlay is complete before it replaces the old one, and from Linux 6.5 no file is missing meanwhile.
  - A setting that is omitted stays as an earlier task gave it. Otherwise it is what the host uses at boot, as
    C(systemd-sysext.service) or C(systemd-confext.service) says with its drop-ins, environment and command line.
  - The merge lasts until the next boot. M(imagefleet.linux.sysext_configure) makes it permanent.
requirements:
  - Linux 5.8 or later, and root
  - For images with verity, C(veritysetup) or C(systemd-veritysetup), and C(libcrypto) for keys in C(verity.d)
options:
  state:
    description:
      - V(merged) mounts anew only if an extension came, went or changed, or a setting did.
      - V(refreshed) always mounts anew, and so reports a change whenever anything is or was merged.
      - V(unmerged) takes all extensions away.
    type: str
    default: merged
    choices: [merged, refreshed, unmerged]
  mutable:
    description:
      - Whether the merged hierarchies can be written to. If neither a task nor the host sets it, it is V(no).
      - V(yes) keeps writes in C(/var/lib/extensions.mutable), and V(auto) does if a directory is there already.
      - V(import) is read-only, with the content of that directory on top.
      - V(ephemeral) and V(ephemeral-import) drop all writes at the next refresh or unmerge.
    type: raw
  noexec:
    description:
      - Forbid running programs from the merged hierarchies.
      - If neither a task nor the host sets it, it is V(true) for a confext, else V(false).
    type: bool
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._sysext
  - imagefleet.linux._sysext.merge
seealso:
  - module: imagefleet.linux.sysext_info
"""

EXAMPLES = r"""
- name: Merge what is installed, if anything changed
  imagefleet.linux.sysext_merge:

- name: Accept only signed images
  imagefleet.linux.sysext_merge:
    image_policy: root=signed+absent:usr=signed+absent
    fail_on_broken: true

- name: Merge configuration extensions and keep /etc writable
  imagefleet.linux.sysext_merge:
    kind: confext
    mutable: "yes"

- name: Go back to the plain image
  imagefleet.linux.sysext_merge:
    kind: "{{ item }}"
    state: unmerged
  loop: [confext, sysext]
"""

RETURN = r"""
extensions:
  description: The names of the merged extensions. Where two have the same file, the later one wins.
  returned: success
  type: list
  elements: str
  sample: [devel, k3s]
changed_extensions:
  description: The extensions that came, went or have other content than before.
  returned: success
  type: list
  elements: str
skipped_extensions:
  description: The extensions that are installed but not merged. Empty with O(state=unmerged).
  returned: success
  type: list
  elements: dict
  contains:
    name:
      description: The extension's name.
      type: str
    status:
      description: V(incompatible), V(masked), V(broken), V(missing) for a link that leads nowhere, or V(waiting) for
        a feature of a version that awaits its reboot.
      type: str
    reason:
      description: Why it is skipped.
      type: str
      sample: it has VERSION_ID=1, and the host has VERSION_ID=2
hidden_paths:
  description: What the merge hides of the host or of an extension. A file that replaces a file is not listed.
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
  description: The C(mutable), C(noexec), C(force), C(image_policy), C(hierarchies) and C(mount_options) of the merge.
  returned: success
  type: dict
  version_added: 1.1.0
setting_origins:
  description:
    - Where each of RV(settings) comes from. That is a file, mostly with its line, or else V(the task),
      V(an earlier task), V(the current merge), V(the kernel command line) or V(default).
  returned: success
  type: dict
  version_added: 1.1.0
restarted_units:
  description: The units that were restarted, reloaded or stopped because an extension names them.
  returned: success
  type: list
  elements: str
  version_added: 1.1.0
reloaded:
  description: Whether the service manager was reloaded.
  returned: success
  type: bool
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._configure.merge import merge
from ..module_utils._module import LOCK_OPTION, ROOT_OPTION, Module, run_module
from ..module_utils._sysext.options import (
    KIND_OPTION,
    MERGE_OPTIONS,
    MOUNT_OPTIONS,
    SELECTION_OPTIONS,
    MergeOptions,
    MergeState,
)


def main() -> None:
    module = Module(
        argument_spec={
            "state": {"type": "str", "default": "merged", "choices": MergeState.choices()},
            **KIND_OPTION,
            **SELECTION_OPTIONS,
            **MOUNT_OPTIONS,
            **MERGE_OPTIONS,
            **ROOT_OPTION,
            **LOCK_OPTION,
        },
        supports_check_mode=True,
    )
    run_module(
        module, lambda machine: merge(machine, MergeOptions.from_params(module.params), check_mode=module.check_mode)
    )


if __name__ == "__main__":
    main()
