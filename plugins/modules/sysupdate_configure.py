#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysupdate_configure
short_description: Bring keys, definitions, features and their files in line in one run
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - The module behind the role C(imagefleet.linux.sysupdate) and the playbook C(imagefleet.linux.configure).
  - It fetches and judges everything before it changes anything, and a task that fails takes back what it has done.
  - A feature that is on is fetched for the version that the host runs, and for one that awaits a reboot.
    One that is off is uninstalled. The OS is never moved to another version.
options:
  signing_keys:
    description:
      - The public keys to trust. Each is a file on the controller, binary or armoured, or the armoured text itself.
      - They replace the keyring in C(/etc/systemd). If omitted or empty, that keyring is left alone.
      - The task fails if that would drop the key with which one of the host's repositories is signed.
    type: list
    elements: str
  keep_vendor_keys:
    description:
      - Before systemd 262 a keyring in C(/etc) hides the one in C(/usr/lib), so the keys of that one are copied.
      - With V(false) the collection trusts only O(signing_keys), but systemd 262 itself still trusts both keyrings.
    type: bool
    default: true
  transfers:
    description: Definitions to write, each with the options of M(imagefleet.linux.sysupdate_definition).
    type: list
    elements: dict
  features:
    description:
      - A list turns exactly these features on. A mapping of names to booleans touches only those that it names.
      - If omitted, features and their files are left alone.
    type: raw
  component_features:
    description: The same for components, by the name of the component.
    type: dict
  allow_unknown:
    description: Accept features that the host does not know, such as one that the next version brings.
    type: bool
    default: false
  components:
    description:
      - Turns components on and off, as a mapping of names to booleans.
        One that is off keeps its files, but gets no update.
    type: dict
    version_added: 1.1.0
  update_components:
    description: V(true) updates every component that is on to its newest version, and a list those that it names.
    type: raw
    default: false
  mask_timers:
    description:
      - V(true) stops and masks the timers with which systemd updates and reboots the host, under all their names.
      - V(false) takes the masks away. If omitted, the timers are left alone.
    type: bool
    version_added: 1.1.0
  merge:
    description:
      - Merge the extensions that these transfers install, now and at every boot.
      - With V(false) they are installed without being opened, and the merge and the boot service stay as they are.
    type: bool
    default: true
  extensions:
    description:
      - The options of M(imagefleet.linux.sysext_configure) but for C(root) and C(lock_timeout). Its work is done in
        the same plan, and its settings count for features and components too.
    type: dict
    version_added: 1.2.0
  extension_settings:
    description:
      - The same options, where they are to count only for the extensions of features and components. Of C(images),
        only C(restart_units) is read.
    type: dict
    version_added: 1.2.0
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._sysupdate.risks
  - imagefleet.linux._sysupdate.loader
  - imagefleet.linux._sysupdate.sources
  - imagefleet.linux._download
"""

EXAMPLES = r"""
- name: Trust a key, have the development tools and update all components
  imagefleet.linux.sysupdate_configure:
    signing_keys: [release.gpg]
    features: [devel]
    update_components: true
"""

RETURN = r"""
files:
  description: The keyrings, definitions, drop-ins and masks that were written or removed.
  returned: success
  type: list
  elements: str
features:
  description: The features of the OS by name, as M(imagefleet.linux.sysupdate_info) gives them, if O(features) is set.
  returned: success
  type: dict
actions:
  description: As M(imagefleet.linux.sysupdate_transfer) gives them, each with its C(component).
  returned: success
  type: list
  elements: dict
kept:
  description: What stays of features that are off, as that module gives it, each with its C(component).
  returned: success
  type: list
  elements: dict
notified:
  description: The sockets in C(/run/systemd/sysupdate/notify) that were told of a new version.
  returned: success
  type: list
  elements: str
  version_added: 1.1.0
bytes_downloaded:
  description: The bytes of payloads that were fetched.
  returned: success
  type: int
extensions:
  description: The names of the merged extensions by kind, for each kind that the task has dealt with.
  returned: success
  type: dict
extension_result:
  description: What was done to extensions and their boot services, as M(imagefleet.linux.sysext_configure) gives it.
  returned: success
  type: dict
  version_added: 1.2.0
switched:
  description: The features that went on or off, each with its C(name), its C(component) and whether it is C(enabled).
  returned: success
  type: list
  elements: dict
  version_added: 1.2.0
reboot_required:
  description:
    - Whether a reboot would change what runs, as it does after a UKI addon or an initrd extension has come or gone.
    - It is V(false) if the task has no features and updates no component.
  returned: success
  type: bool
  version_added: 1.2.0
"""

from typing import Any

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._configure.options import CONFIGURE_OPTIONS, read_declaration
from ..module_utils._configure.results import UploadRequest, update_result
from ..module_utils._configure.run import configure
from ..module_utils._module import LOCK_OPTION, ROOT_OPTION, Module, run_module
from ..module_utils._system.machine import Machine

ARGUMENTS = {**CONFIGURE_OPTIONS, **ROOT_OPTION, **LOCK_OPTION}


def run(machine: Machine, params: dict[str, Any], *, check_mode: bool) -> object:
    declared = read_declaration(params, params["lock_timeout"])
    outcome = configure(machine, declared, check_mode=check_mode)
    if isinstance(outcome, UploadRequest):
        return outcome
    return update_result(machine, outcome, [None] if declared.updates and None in declared.updates.features else [])


def main() -> None:
    # Either may hold the content of files.
    nested = ("extensions", "extension_settings")
    module = Module(argument_spec=ARGUMENTS, mutually_exclusive=[nested], supports_check_mode=True, unlogged=nested)
    run_module(module, lambda machine: run(machine, module.params, check_mode=module.check_mode))


if __name__ == "__main__":
    main()
