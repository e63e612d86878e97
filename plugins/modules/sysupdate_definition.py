#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysupdate_definition
short_description: Write a transfer or feature definition
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Writes one file below C(/etc/sysupdate.d), in a form that systemd reads the same way.
    Each setting is the key of sysupdate.d(5) or sysupdate.features(5) in snake case.
  - A definition that an update would refuse is not written, and neither is a value with a line break.
options:
  name:
    description: The name of the file, such as V(50-root). Transfers are installed in the order of their names.
    type: str
    required: true
  kind:
    description: What to define.
    type: str
    default: transfer
    choices: [transfer, feature]
  state:
    description:
      - V(absent) removes the file in C(/etc). V(masked) hides the vendor's file of this name.
    type: str
    default: present
    choices: [present, absent, masked]
  drop_in:
    description:
      - Write a drop-in of this name for the definition, with only the settings given.
      - A list in it replaces the definition's own, except that O(protect_version) adds to it.
    type: str
  specifiers:
    description:
      - What a percent sign means in a path, pattern, version or URL.
      - With V(auto), C(%%) and a specifier such as C(%A) keep their meaning unless a letter or digit follows
        the specifier. Any other percent sign is text, so C(a%20b) and C(50%off) stay as they are.
      - With V(all), values are written as given. With V(none), every percent sign is text.
    type: str
    default: auto
    choices: [auto, all, none]
  min_version:
    description: Older versions are never installed.
    type: raw
  protect_version:
    description: A version, or a list of them, that is never removed.
    type: raw
  verify:
    description: Whether the signature of the manifest is checked. It is unless this is V(false).
    type: bool
  change_log:
    description: URLs of change logs.
    type: list
    elements: str
  app_stream:
    description: URLs of AppStream catalogs. A feature takes one.
    type: list
    elements: str
  features:
    description: The transfer is on if any of these features is.
    type: list
    elements: raw
  requisite_features:
    description: The transfer is on only if all of these features are.
    type: list
    elements: raw
  source:
    description: Where the versions of a transfer come from.
    type: dict
    suboptions:
      type:
        description: The kind of source.
        type: str
        choices: [url-file, regular-file, url-tar, tar, directory, subvolume]
      path:
        description: The URL or directory.
        type: str
      path_relative_to:
        description: What a local path is relative to.
        type: str
        choices: [root, esp, xbootldr, boot, explicit]
      match_pattern:
        description: A pattern such as C(os_@v.raw.xz), or a list of them.
        type: raw
  target:
    description: Where the versions of a transfer go.
    type: dict
    suboptions:
      type:
        description: The kind of target.
        type: str
        choices: [regular-file, partition, directory, subvolume]
      path:
        description: The directory or disk, or V(auto) for the disk of the OS.
        type: str
      path_relative_to:
        description: What the path is relative to.
        type: str
        choices: [root, esp, xbootldr, boot]
      match_pattern:
        description: A pattern, or a list of them. The first names new versions. If omitted, those of the source.
        type: raw
      match_partition_type:
        description: The type of the slots, as a UUID or a name such as V(root) or V(usr-verity).
        type: str
      partition_uuid:
        description: The UUID of a new partition.
        type: str
      partition_flags:
        description: All flags of a new partition, as an integer or a hexadecimal string.
        type: raw
      partition_no_auto:
        description: The no-auto flag of a new partition.
        type: bool
      partition_grow_file_system:
        description: The grow flag of a new partition.
        type: bool
      partition_zero_fill:
        description:
          - Whether the rest of a slot is filled with zeros after the payload. By default only a verity signature's is.
          - systemd 262 and older ignore this key, with a warning.
        type: bool
        version_added: 1.1.0
      read_only:
        description: Whether a new version is made read-only.
        type: bool
      mode:
        description: The mode of a new file, such as V("0644").
        type: raw
      tries_done:
        description: The value of C(@d) in a new name.
        type: int
      tries_left:
        description: The value of C(@l) in a new name.
        type: int
      instances_max:
        description: How many versions are kept.
        type: int
      remove_temporary:
        description: Whether an update clears away the leftovers of earlier ones.
        type: bool
      current_symlink:
        description: A symlink to point at the current version.
        type: str
      decompress:
        description: V(false) installs a payload as it is served. systemd ignores this key, C(X-Decompress=).
        type: bool
  description:
    description: What a feature is for.
    type: str
  documentation:
    description: The URL of a feature's documentation.
    type: str
  enabled:
    description: Whether a feature is on by default.
    type: bool
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._sysupdate
"""

EXAMPLES = r"""
- name: Define a feature
  imagefleet.linux.sysupdate_definition:
    name: devel
    kind: feature
    description: Development tools

- name: Define the extension that it brings
  imagefleet.linux.sysupdate_definition:
    name: 50-devel
    features: [devel]
    source:
      type: url-file
      path: https://updates.example.com/foobarOS/
      match_pattern: devel_@v.raw
    target:
      type: regular-file
      path: /var/lib/extensions
      instances_max: 2
"""

RETURN = r"""
path:
  description: The path of the file.
  returned: success
  type: str
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._configure.run import configure_updates
from ..module_utils._module import LOCK_OPTION, ROOT_OPTION, Module, run_module
from ..module_utils._system.machine import Machine
from ..module_utils._sysupdate.configure import ConfigureOptions
from ..module_utils._sysupdate.definition import SETTING_OPTIONS, Definition, DefinitionState, path_of
from ..module_utils._sysupdate.definitions.schema import FileKind
from ..module_utils._sysupdate.definitions.writer import SpecifierMode
from ..module_utils._sysupdate.options import SourceOptions


def main() -> None:
    module = Module(
        argument_spec={
            "name": {"type": "str", "required": True},
            "kind": {"type": "str", "default": "transfer", "choices": FileKind.choices()},
            "state": {"type": "str", "default": "present", "choices": DefinitionState.choices()},
            "component": {"type": "str"},
            "drop_in": {"type": "str"},
            "specifiers": {"type": "str", "default": "auto", "choices": SpecifierMode.choices()},
            **SETTING_OPTIONS,
            **ROOT_OPTION,
            **LOCK_OPTION,
        },
        supports_check_mode=True,
    )
    entry = {name: value for name, value in module.params.items() if name not in (*ROOT_OPTION, *LOCK_OPTION)}

    def run(machine: Machine) -> object:
        definition = Definition.from_params(entry)
        options = ConfigureOptions(SourceOptions.from_params({}), definitions=[definition], fetches=False)
        outcome = configure_updates(machine, options, module.params["lock_timeout"], check_mode=module.check_mode)
        return {"path": path_of(machine, definition), "changed": outcome.changed, "diff": outcome.diff}

    run_module(module, run)


if __name__ == "__main__":
    main()
