#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysupdate_promote
short_description: Bring one release from one update repository into another
version_added: 1.2.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Copies all parts of one version with their side files, such as from a folder C(testing) to a folder C(stable), and
    signs the destination. The source's signature and every hash are verified, and nothing is built again.
  - A version that lacks a part, or is revoked in either repository, is refused. A stepping stone stays one.
  - What the destination lists stays listed. Other files that lie there are not published.
  - The destination is signed with O(signing_key) or O(secret_key), of which one is needed.
options:
  src:
    description: The repository to take the release from, as a URL or as the path of a folder on this host.
    type: str
    required: true
  path:
    description: The folder to bring it into. It is made if missing. The path is taken as given, not below O(root).
    type: path
    required: true
  version:
    description: The version to promote. Quote it, so that YAML does not make a number of it.
    type: raw
    required: true
  patterns:
    description: A pattern as in C(MatchPattern=) for each part of the release.
    type: list
    elements: str
    required: true
  replace:
    description: Versions whose bytes may differ from those that the destination has.
    type: list
    elements: raw
    default: []
  secret_key:
    description:
      - The armoured secret key as text, from a vault or a CI secret, in place of O(gnupg_home).
      - It is kept in a private temporary GnuPG home, which is removed with its agent when the task ends or is killed.
    type: str
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._download
  - imagefleet.linux._signing
seealso:
  - module: imagefleet.linux.sysupdate_mirror
  - module: imagefleet.linux.sysupdate_publish
"""

EXAMPLES = r"""
- name: Promote version 4 to stable
  imagefleet.linux.sysupdate_promote:
    src: https://updates.example.com/testing/
    keyring: /etc/pki/testing.asc
    path: /srv/www/stable
    version: "4"
    secret_key: "{{ vault_stable_key }}"
    valid_days: 30
    patterns:
      - foobarOS_@v_@u.root.xz
      - foobarOS_@v_@u.verity.xz
      - foobarOS_@v.efi
"""

RETURN = r"""
version:
  description: The version, as its files spell it.
  returned: success
  type: str
files:
  description: The parts and side files of the release.
  returned: success
  type: list
  elements: str
fetched:
  description: Those of RV(files) that the destination lacked.
  returned: success
  type: list
  elements: str
removed:
  description: The files that were deleted, because O(replace) let others take their place or nothing lists them.
  returned: success
  type: list
  elements: str
bytes_downloaded:
  description: Bytes fetched, without the manifest, its signature and the release facts.
  returned: success
  type: int
best_before:
  description: The day from which hosts refuse the destination's manifest, or null.
  returned: success
  type: str
  sample: "2031-05-01"
fingerprint:
  description: The fingerprint of the signing key.
  returned: success
  type: str
public_key:
  description: The armoured public key for the hosts' keyrings.
  returned: success
  type: str
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._module import LOCK_OPTION, ROOT_OPTION, Module, run_module
from ..module_utils._payload.options import DOWNLOAD_OPTIONS
from ..module_utils._publish.options import EXCLUSIVE_SIGNING_OPTIONS, SIGNING_OPTIONS
from ..module_utils._publish.promote import PromoteOptions, promote


def main() -> None:
    module = Module(
        argument_spec={
            "src": {"type": "str", "required": True},
            "path": {"type": "path", "required": True},
            "version": {"type": "raw", "required": True},
            "patterns": {"type": "list", "elements": "str", "required": True},
            "replace": {"type": "list", "elements": "raw", "default": []},
            **SIGNING_OPTIONS,
            **ROOT_OPTION,
            **LOCK_OPTION,
            **DOWNLOAD_OPTIONS,
        },
        mutually_exclusive=EXCLUSIVE_SIGNING_OPTIONS,
        supports_check_mode=True,
    )
    run_module(
        module,
        lambda machine: promote(machine, PromoteOptions.from_params(module.params), check_mode=module.check_mode),
    )


if __name__ == "__main__":
    main()
