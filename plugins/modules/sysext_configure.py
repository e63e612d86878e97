#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysext_configure
short_description: Install, mask and merge extensions, now and at every boot
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Does all the work of the C(sysext) role, in one run of the module on a host that matches already.
  - Every new image is fetched, verified and opened before anything changes. The task fails if a listed image would not
    be the one that is merged, or if the host's systemd would give up the merge at boot.
  - A task that fails takes back all that it has done, and that includes a restart that fails.
  - Sysexts are merged if O(images) is empty or has one, or if O(sysext) sets anything. Confexts are merged if
    O(images) has one, or if O(confext) sets anything. Extensions that are not listed stay, and are merged too.
  - Masks and unit files are changed in the C(/etc) that the host shows, and in the one beneath merged confexts, with
    which a boot starts. That also works while a confext makes C(/etc) read-only.
options:
  images:
    description: The extensions to install, remove or mask.
    type: list
    elements: dict
    suboptions:
      name:
        description: The extension's name, without C(.raw). It must fit the release file in the image.
        type: str
        required: true
      kind:
        description: A sysext is installed in C(/var/lib/extensions), and a confext in C(/var/lib/confexts).
        type: str
        default: sysext
        choices: [sysext, confext]
      state:
        description:
          - V(present) installs it if there is a source, and lifts any mask.
          - V(masked) installs it if there is a source, and keeps it from being merged.
          - V(absent) removes every image, directory, link and mask of that name from the search paths.
        type: str
        default: present
        choices: [present, masked, absent]
      url:
        description: Where the host downloads the image. It may be compressed with xz, gzip, bzip2 or zstd.
        type: str
      src:
        description: The image as a file on the controller, found as by M(ansible.builtin.copy). It may be compressed.
        type: str
      checksum:
        description: The SHA-256 of the file as it is served, with or without C(sha256:). Required for a URL.
        type: str
      files:
        description:
          - Files that become a directory extension on the host, in place of O(images[].url) or O(images[].src).
          - Each has one of C(content), C(src) and C(template). The diff hides those that others may not read.
          - They are refused under an image policy that allows no unprotected image.
        type: list
        elements: dict
        version_added: 1.2.0
        suboptions:
          dest:
            description: The path once it is merged, below C(/etc) for a confext, and C(/usr) or C(/opt) for a sysext.
            type: str
            required: true
          content:
            description: The text of the file.
            type: str
          src:
            description: A file on the controller, found as by M(ansible.builtin.copy).
            type: str
          template:
            description: A template on the controller, found and rendered as by M(ansible.builtin.template).
            type: str
          mode:
            description: In octal and in quotes. By default that of the file which the host shows, or else V(0644).
            type: raw
          owner:
            description: A user's name or number. By default that of the file which the host shows, or else root.
            type: str
          group:
            description: The same for the group.
            type: str
          data:
            description: Internal. The content, as the action has encoded it.
            type: str
      restart_units:
        description:
          - Units to restart when this extension comes, goes or changes. One that left with it is stopped.
          - The task fails before any change if neither the host nor an extension has such a unit.
        type: list
        elements: str
        default: []
      uploaded:
        description: Internal. Where the action has put the controller's file.
        type: str
  sysext:
    description: How to merge sysexts. What is omitted stays as it is.
    type: dict
    suboptions: &settings
      state:
        description: Whether the extensions are merged. V(merged) if omitted.
        type: str
        choices: [merged, unmerged]
      mutable:
        description: The mutable mode, as for M(imagefleet.linux.sysext_merge).
        type: raw
      noexec:
        description: Forbid running programs from the merged hierarchies.
        type: bool
      force:
        description: Accept extensions whose release data does not fit the host.
        type: bool
      image_policy:
        description: What protection disk images must have, as for M(imagefleet.linux.sysext_merge).
        type: str
  confext:
    description: How to merge confexts. What is omitted stays as it is.
    type: dict
    suboptions: *settings
  persist:
    description:
      - Make C(systemd-sysext.service) and C(systemd-confext.service) bring about the same state at boot.
      - This takes the drop-in C(zz-imagefleet.conf), which keeps the other arguments of the host's own command line.
        If a later file would override it, the task fails and names that file.
      - With V(false), their unit files are left as they are.
    type: bool
    default: true
  restart_units:
    description: Units to restart when any extension comes, goes or changes.
    type: list
    elements: str
    default: []
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._sysext.merge
  - imagefleet.linux._download
notes:
  - With O(reload), the service manager is also reloaded before units restart, and after unit files are written.
  - Check mode opens a new image from the controller in Ansible's temporary directory on the host. It fetches no URL,
    so it takes for granted that such an image will merge and hides nothing.
seealso:
  - module: imagefleet.linux.sysext_merge
"""

EXAMPLES = r"""
- name: Run k3s from an extension, and keep the debug tools out
  imagefleet.linux.sysext_configure:
    images:
      - name: k3s
        src: k3s.raw
        restart_units: [k3s.service]
      - name: debug
        state: masked
    sysext:
      mutable: ephemeral
"""

RETURN = r"""
actions:
  description: What was done, in order.
  returned: success
  type: list
  elements: dict
  contains:
    action:
      description: V(install), V(remove), V(mask), V(unmask), V(link), V(write), V(enable), V(merge), V(unmerge),
        V(restart), or V(protect) for an image that is closed to other users.
      type: str
    kind:
      description: V(sysext) or V(confext). Null for a restart.
      type: str
    target:
      description: The path, the kind that was merged or unmerged, or the unit.
      type: str
bytes_downloaded:
  description: How much was fetched from URLs.
  returned: success
  type: int
sysext:
  description:
    - C(extensions), C(changed_extensions), C(skipped_extensions), C(hidden_paths), C(settings) and C(setting_origins),
      as M(imagefleet.linux.sysext_merge) returns them.
  returned: when an image or a setting names sysexts
  type: dict
confext:
  description: The same for confexts.
  returned: when an image or a setting names confexts
  type: dict
"""

from typing import Any

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._configure.results import UploadRequest, extension_result
from ..module_utils._configure.run import Declaration, configure
from ..module_utils._module import LOCK_OPTION, ROOT_OPTION, Module, run_module
from ..module_utils._sysext.configure import EXTENSION_OPTIONS, ExtensionOptions
from ..module_utils._system.machine import Machine

ARGUMENTS = {**EXTENSION_OPTIONS, **ROOT_OPTION, **LOCK_OPTION}


def run(machine: Machine, params: dict[str, Any], *, check_mode: bool) -> object:
    declared = Declaration(None, ExtensionOptions.from_params(params), params["lock_timeout"])
    outcome = configure(machine, declared, check_mode=check_mode)
    return outcome if isinstance(outcome, UploadRequest) else extension_result(outcome)


def main() -> None:
    module = Module(argument_spec=ARGUMENTS, supports_check_mode=True, unlogged=("images",))
    run_module(module, lambda machine: run(machine, module.params, check_mode=module.check_mode))


if __name__ == "__main__":
    main()
