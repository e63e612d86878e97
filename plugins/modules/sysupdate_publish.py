#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysupdate_publish
short_description: Make a folder of images a signed update repository
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Writes C(SHA256SUMS) for the files in a folder and signs it as C(SHA256SUMS.gpg). Any web server can then serve
    the folder to this collection and to C(systemd-sysupdate).
  - Any other OpenPGP signature of the manifest that is there, such as C(SHA256SUMS.sha256.asc), is made anew too.
  - The manifest also lists a small file of release facts, which says when each version was published, and which are
    revoked or stepping stones.
  - Hidden files and subdirectories are not listed. A file is hashed again only when it has changed.
  - A part of a release that is empty or has changed since it was published is refused, and so is a folder that holds
    a secret key.
  - A listed file that has been deleted leaves the manifest. One that this folder has never held stays in it, so a CI
    job needs only the manifest, its signature and the release facts beside its new files.
  - Without O(signing_key) or O(secret_key) the manifest is not signed. That is refused for a folder with a signature.
  - Names and formats that systemd 257 would overlook or misread give a warning.
options:
  path:
    description: The folder that is served.
    type: path
    required: true
  secret_key:
    description:
      - The armoured secret key as text, from a vault or a CI secret, in place of O(gnupg_home).
      - It is kept in a private temporary GnuPG home, which is removed with its agent when the task ends or is killed.
    type: str
    version_added: 1.2.0
  keyring:
    description:
      - A file with the public key that signed the earlier manifest, if that was another key.
      - It is needed only while that manifest lists files that are not in the folder.
    type: path
    version_added: 1.2.0
  delta:
    description:
      - Whether to add two side files for each payload, with which hosts fetch only the blocks that they lack.
      - They can be read by those who can read the payload. With V(false), side files that are there are removed.
    type: bool
    default: false
  patterns:
    description:
      - A pattern as in C(MatchPattern=) for each part of a release, such as C(foobarOS_@v.efi).
      - A name belongs to the pattern that explains most of it. Patterns that never share a version are separate
        products, and a release is whole when it has a file for each pattern of its product.
    type: list
    elements: str
    default: []
  keep:
    description:
      - How many whole releases of each product to keep. Older ones are B(deleted), with their side files.
      - Revoked releases do not count. Stepping stones are never deleted, nor are files that match none of O(patterns),
        nor a release that a remaining symlink points to.
      - A release that is already too old when it is first published stays until the next release comes.
    type: int
  revoke:
    description:
      - All the versions that are recalled. Their files stay in the folder and leave the manifest. Needs O(patterns).
      - A recall that the list no longer names is lifted. Without this option, what the folder says stays.
    type: list
    elements: raw
    version_added: 1.2.0
  stepping_stones:
    description:
      - All the versions that a host should not skip. Without this option, what the folder says stays.
    type: list
    elements: raw
    version_added: 1.2.0
  replace:
    description:
      - Versions whose bytes may differ from those that were published. Hosts that have such a version keep their copy.
      - If a part has come under a new name, as with a new UUID, the file that it replaces is deleted.
    type: list
    elements: raw
    default: []
    version_added: 1.2.0
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.lock
  - imagefleet.linux._signing
seealso:
  - module: imagefleet.linux.sysupdate_mirror
  - module: imagefleet.linux.sysupdate_promote
"""

EXAMPLES = r"""
- name: Publish with deltas, keeping five releases
  imagefleet.linux.sysupdate_publish:
    path: /srv/www/foobarOS
    signing_key: release@example.com
    delta: true
    valid_days: 30
    keep: 5
    patterns:
      - foobarOS_@v_@u.root.xz
      - foobarOS_@v_@u.verity.xz
      - foobarOS_@v.efi

- name: Recall version 7, with a key from a vault
  imagefleet.linux.sysupdate_publish:
    path: /srv/www/tools
    secret_key: "{{ vault_release_key }}"
    revoke: ["7"]
    patterns:
      - tools_@v.raw
"""

RETURN = r"""
files:
  description: The names in the manifest, with the side files and the release facts.
  returned: success
  type: list
  elements: str
hashed:
  description: The payloads that had to be read, because they are new or changed.
  returned: success
  type: list
  elements: str
removed:
  description: The payloads and side files that were deleted.
  returned: success
  type: list
  elements: str
revoked:
  description: The versions that are revoked now.
  returned: success
  type: list
  elements: str
  version_added: 1.2.0
stepping_stones:
  description: The versions that are stepping stones now.
  returned: success
  type: list
  elements: str
  version_added: 1.2.0
best_before:
  description: The day from which hosts refuse the manifest, or null.
  returned: success
  type: str
  sample: "2031-05-01"
fingerprint:
  description: The fingerprint of the signing key, or null.
  returned: success
  type: str
public_key:
  description: The armoured public key for the hosts' keyrings, or null.
  returned: success
  type: str
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._module import LOCK_OPTION, Module, run_module
from ..module_utils._publish.options import EXCLUSIVE_SIGNING_OPTIONS, SIGNING_OPTIONS, PublishOptions
from ..module_utils._publish.publish import publish


def main() -> None:
    module = Module(
        argument_spec={
            "path": {"type": "path", "required": True},
            "keyring": {"type": "path", "no_log": False},
            "delta": {"type": "bool", "default": False},
            "patterns": {"type": "list", "elements": "str", "default": []},
            "keep": {"type": "int"},
            "revoke": {"type": "list", "elements": "raw"},
            "stepping_stones": {"type": "list", "elements": "raw"},
            "replace": {"type": "list", "elements": "raw", "default": []},
            **SIGNING_OPTIONS,
            **LOCK_OPTION,
        },
        mutually_exclusive=EXCLUSIVE_SIGNING_OPTIONS,
        supports_check_mode=True,
    )
    run_module(
        module,
        lambda machine: publish(machine, PublishOptions.from_params(module.params), check_mode=module.check_mode),
    )


if __name__ == "__main__":
    main()
