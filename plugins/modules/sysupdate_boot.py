#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysupdate_boot
short_description: Read and set boot counters, and the default and next boot entry
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Works on Boot Loader Specification entries of type 1 (C(loader/entries/*.conf)) and type 2 (C(EFI/Linux/*.efi)),
    on the ESP and the extended boot loader partition. It needs no C(bootctl).
  - Each profile of a unified kernel image is an entry of its own. A counter belongs to the file, and so to all of them.
  - With GRUB or U-Boot as O(boot_loader), it works on two variables of that loader's environment. The entries are then
    the versions that are installed whole, and any other that a variable names.
  - Without O(state) it only reads.
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._sysupdate.loader
options:
  state:
    description: What the entry is to become.
    type: str
    choices:
      good: Remove its boot counter.
      bad: Leave it no tries, so that every other entry comes first. An EFI variable that names it is removed.
        This fails if the boot loader would start it all the same, as when C(loader.conf) names it.
      trial: Give it a fresh counter of O(tries).
      default: Boot it from now on. This sets an EFI variable or, on a host without them, C(default) in C(loader.conf).
      next: Boot it once, at the next boot. This needs EFI variables.
      automatic: Undo V(default), V(next) and a preferred entry, so that the boot loader chooses. This takes no entry.
  version:
    description:
      - The version of the entry, as the entry states it or as its file name has it. Quote it.
      - With neither this nor O(entry), the booted entry is meant.
    type: raw
  entry:
    description:
      - The file name of the entry, with or without its counter. For entries that share a version.
      - Add C(@ID) to name a profile. Otherwise the profile that the host runs is meant.
    type: str
  tries:
    description: The tries that O(state=trial) gives.
    type: int
    default: 3
notes:
  - GRUB and U-Boot have no counters. There V(trial) and V(next) both give one try, and fail where GRUB could not use it
    up. V(good) makes an entry the default if it runs or is to boot once, V(bad) takes its one try away and fails for
    the default, and V(automatic) takes any one try away. O(entry) is the loader's own name for an entry.
  - A counter is refused where the boot loader would then start the wrong profile, as systemd-boot 257 does.
  - A counter is part of the file's name. Before you give one to an entry that sysupdate installed, make sure that
    the transfer's C(MatchPattern=) has a form with C(+@l-@d).
seealso:
  - module: imagefleet.linux.sysupdate_transfer
"""

EXAMPLES = r"""
- name: List the boot entries
  imagefleet.linux.sysupdate_boot:
  register: boot

- name: Mark the booted entry good
  imagefleet.linux.sysupdate_boot:
    state: good

- name: Boot version 7 once
  imagefleet.linux.sysupdate_boot:
    state: next
    version: "7"

- name: Boot version 7 once, through GRUB
  imagefleet.linux.sysupdate_boot:
    boot_loader: {type: grub, entry: os_@v}
    state: next
    version: "7"
"""

RETURN = r"""
entries:
  description: The entries after the change, in the order of the boot menu.
  returned: success
  type: list
  elements: dict
  contains:
    id: {description: 'The file name without its counter, and with C(@ID) for a profile.', type: str}
    profile: {description: The number of the profile. The main one is 0., type: int, version_added: 1.1.0}
    path: {description: The file. Null under GRUB and U-Boot., type: str}
    type: {description: 1 or 2. Null under GRUB and U-Boot., type: int}
    title: {description: The title that the entry states., type: str}
    version: {description: The version that the entry states or else the one in its name., type: str}
    status: {description: 'V(good) with no counter, V(trial) with tries left, else V(bad).', type: str}
    tries_left: {description: Null with no counter., type: int}
    tries_done: {description: Null with no counter., type: int}
    default: {description: Whether it boots when no entry is asked for once., type: bool}
    next: {description: Whether the next boot starts it., type: bool}
    booted: {description: Whether the host runs it., type: bool}
default_entry:
  description: The C(id) of the default entry.
  returned: success
  type: str
next_entry:
  description: The C(id) of the entry that the next boot starts.
  returned: success
  type: str
booted_entry:
  description: The C(id) of the entry that the host runs.
  returned: success
  type: str
boot_loader:
  description: What the boot loader that started the host calls itself, or null if that is not known.
  returned: success
  type: str
  version_added: 1.1.0
efi_variables:
  description: Whether the boot loader's EFI variables can be set.
  returned: success
  type: bool
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from typing import Any

from ..module_utils._module import LOCK_OPTION, ROOT_OPTION, Module, run_module
from ..module_utils._system.boot.options import LOADER_OPTION
from ..module_utils._system.machine import Machine
from ..module_utils._sysupdate.boot import BootOptions, BootState, set_boot_state


def run(machine: Machine, params: dict[str, Any], *, check_mode: bool) -> object:
    options = BootOptions.from_params(params)
    if not machine.boot_loader or machine.boot_loader.has_menu:
        return set_boot_state(machine, options, check_mode=check_mode)
    from ..module_utils._sysupdate.boot_variables import set_boot_variables

    return set_boot_variables(machine, options, check_mode=check_mode)


def main() -> None:
    module = Module(
        argument_spec={
            "state": {"type": "str", "choices": BootState.choices()},
            "version": {"type": "raw"},
            "entry": {"type": "str"},
            "tries": {"type": "int", "default": 3},
            **LOADER_OPTION,
            **ROOT_OPTION,
            **LOCK_OPTION,
        },
        mutually_exclusive=[("version", "entry")],
        supports_check_mode=True,
    )
    run_module(module, lambda machine: run(machine, module.params, check_mode=module.check_mode))


if __name__ == "__main__":
    main()
