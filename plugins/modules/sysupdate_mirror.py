#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: sysupdate_mirror
short_description: Copy chosen versions of an update repository
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Copies files of a repository into a folder, for a site cache or to carry across an air gap. Each is verified before
    it gets its name, and an interrupted copy goes on where it stopped.
  - The manifest and its signature are copied last and unchanged, so hosts verify the copy with the vendor's key.
    The manifest therefore still lists the files that were not chosen.
  - Without a filter everything is copied. Delta side files come with their payloads, unless O(delta=false).
  - The release facts are always copied, so recalls and stepping stones reach the copy's hosts. A source that is older
    than the copy is refused, and so is a O(path) that is a published repository of its own.
options:
  url:
    description: The repository, as an C(http://), C(https://) or C(file://) URL.
    type: str
    required: true
  path:
    description: The folder to copy to. It is made if missing. The path is taken as given, not below O(root).
    type: path
    required: true
  verify:
    description: Whether the manifest must have a good signature. Hashes are always checked.
    type: bool
    default: true
  patterns:
    description: Copy only files that match one of these patterns, written as in C(MatchPattern=).
    type: list
    elements: str
    default: []
  versions:
    description: Copy only these versions, those that O(newest) adds, and the stepping stones before them. Needs
      O(patterns).
    type: list
    elements: raw
    default: []
  newest:
    description:
      - Copy only this many whole releases of each product, those that O(versions) adds, and the stepping stones before
        them. Those of O(patterns) that never share a version are separate products.
    type: int
  include:
    description: Copy only files whose names match one of these shell globs.
    type: list
    elements: str
    default: []
  exclude:
    description: Leave out files whose names match one of these shell globs.
    type: list
    elements: str
    default: []
  prune:
    description: Whether to delete files that this or any earlier manifest has listed, and that are not chosen now.
    type: bool
    default: false
extends_documentation_fragment:
  - imagefleet.linux._common
  - imagefleet.linux._common.root
  - imagefleet.linux._common.lock
  - imagefleet.linux._download
seealso:
  - module: imagefleet.linux.sysupdate_promote
  - module: imagefleet.linux.sysupdate_publish
"""

EXAMPLES = r"""
- name: Keep the two newest releases at this site
  imagefleet.linux.sysupdate_mirror:
    url: https://updates.example.com/foobarOS/
    path: /srv/mirror/foobarOS
    keyring: /etc/pki/foobarOS.gpg
    newest: 2
    prune: true
    patterns:
      - foobarOS_@v_@u.root.xz
      - foobarOS_@v_@u.verity.xz
      - foobarOS_@v.efi
"""

RETURN = r"""
files:
  description: The files that the filters choose, side files included.
  returned: success
  type: list
  elements: str
fetched:
  description: Those of RV(files) that were missing or outdated.
  returned: success
  type: list
  elements: str
removed:
  description: The files that were deleted.
  returned: success
  type: list
  elements: str
revoked:
  description: The versions that the repository has recalled.
  returned: success
  type: list
  elements: str
  version_added: 1.2.0
bytes_downloaded:
  description: Bytes fetched, without the manifest, its signature and the release facts.
  returned: success
  type: int
"""

# For Mitogen: from ansible.module_utils.
from ..module_utils._python import require_python

require_python()

from ..module_utils._module import LOCK_OPTION, ROOT_OPTION, Module, run_module
from ..module_utils._payload.options import DOWNLOAD_OPTIONS
from ..module_utils._publish.mirror import MirrorOptions, mirror


def main() -> None:
    module = Module(
        argument_spec={
            "url": {"type": "str", "required": True},
            "path": {"type": "path", "required": True},
            "verify": {"type": "bool", "default": True},
            "patterns": {"type": "list", "elements": "str", "default": []},
            "versions": {"type": "list", "elements": "raw", "default": []},
            "newest": {"type": "int"},
            "include": {"type": "list", "elements": "str", "default": []},
            "exclude": {"type": "list", "elements": "str", "default": []},
            "prune": {"type": "bool", "default": False},
            **ROOT_OPTION,
            **LOCK_OPTION,
            **DOWNLOAD_OPTIONS,
        },
        supports_check_mode=True,
    )
    run_module(
        module, lambda machine: mirror(machine, MirrorOptions.from_params(module.params), check_mode=module.check_mode)
    )


if __name__ == "__main__":
    main()
