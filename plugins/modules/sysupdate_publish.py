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
  - Hidden files and subdirectories are not listed. A file is hashed again only when it has changed.
  - Names and formats that systemd 257 would overlook or misread give a warning.
requirements:
  - gpg and python-gnupg, to sign
options:
  path:
    description: The folder that is served.
    type: path
    required: true
  signing_key:
    description:
      - The fingerprint, key ID or e-mail address of the secret key. It must match exactly one key that can sign.
      - Without it the manifest is not signed. That is refused for a folder that has a signature.
    type: str
  gnupg_home:
    description: The GnuPG home directory that holds the key. By default GnuPG's own choice.
    type: path
  passphrase:
    description: The passphrase of the key, if no agent has it.
    type: str
  delta:
    description:
      - Whether to add two side files for each payload, with which hosts fetch only the blocks that they lack.
      - With V(false), side files that are there are removed.
    type: bool
    default: false
  best_before:
    description: A date, C(YYYY-MM-DD). From its start in UTC, hosts refuse this manifest.
    type: str
  valid_days:
    description:
      - Sets the expiry so that hosts accept the manifest for the rest of today and this many days more.
      - A run on a later day moves it on, and so reports a change.
    type: int
  patterns:
    description: Patterns as in C(MatchPattern=), such as C(foobarOS_@v.efi). They tell O(keep) which version a file is.
    type: list
    elements: str
    default: []
  keep:
    description:
      - How many versions to keep for each of O(patterns). Older files are B(deleted), with their side files.
      - Files that match no pattern are never deleted, nor is one that a remaining symlink points to.
    type: int
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.lock
seealso:
  - module: imagefleet.linux.sysupdate_mirror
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
"""

RETURN = r"""
files:
  description: The names in the manifest, side files included.
  returned: success
  type: list
  elements: str
hashed:
  description: The payloads that had to be read, because they are new or changed.
  returned: success
  type: list
  elements: str
removed:
  description: The files that were deleted.
  returned: success
  type: list
  elements: str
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

from ..module_utils._module import LOCK_OPTION, Module, run_module
from ..module_utils._publish.publish import Published, PublishOptions, publish
from ..module_utils._system.machine import Machine
from ..module_utils._system.openpgp.signing_key import OpenPgpKey


def main() -> None:
    module = Module(
        argument_spec={
            "path": {"type": "path", "required": True},
            "signing_key": {"type": "str", "no_log": False},
            "gnupg_home": {"type": "path"},
            "passphrase": {"type": "str", "no_log": True},
            "delta": {"type": "bool", "default": False},
            "best_before": {"type": "str"},
            "valid_days": {"type": "int"},
            "patterns": {"type": "list", "elements": "str", "default": []},
            "keep": {"type": "int"},
            **LOCK_OPTION,
        },
        mutually_exclusive=[("best_before", "valid_days")],
        supports_check_mode=True,
    )

    def work(machine: Machine) -> Published:
        params, key = module.params, None
        options = PublishOptions.from_params(params)
        if params["signing_key"] is not None:
            key = OpenPgpKey(machine, params["signing_key"], home=params["gnupg_home"], passphrase=params["passphrase"])
        return publish(machine, options, key, check_mode=module.check_mode)

    run_module(module, work)


if __name__ == "__main__":
    main()
