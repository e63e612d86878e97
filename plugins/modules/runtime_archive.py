#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: runtime_archive
short_description: Make the runtime ahead, as a file on the controller
version_added: 1.1.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - Makes the runtime from the packages that the Debian mirror has now, for a controller that cannot reach one.
    The playbook C(imagefleet.linux.make_runtime) runs it.
  - It writes C(imagefleet-runtime-ARCHITECTURE.tar.gz), and beside it a C(.json) file with the archive's hash and the
    name, version, licences and hash of each package. The archive also replaces the one in the controller's cache.
  - It obeys C(imagefleet_runtime_mirror) and C(imagefleet_runtime_cache) of the role C(imagefleet.linux.runtime).
attributes:
  check_mode:
    description: Makes the runtime in memory, and reports whether the files would change.
    support: full
  diff_mode:
    description: Shows the list of packages before and after in diff mode.
    support: full
options:
  dest:
    description: The folder on the controller to write to. A relative one starts from the working directory.
    type: path
    required: true
  architectures:
    description: The architectures to make it for.
    type: list
    elements: str
    choices: [x86-64, arm64]
    default: [x86-64, arm64]
"""

EXAMPLES = r"""
- name: Make the runtime for an air-gapped fleet of arm64 hosts
  imagefleet.linux.runtime_archive:
    dest: files
    architectures: [arm64]
  run_once: true
"""

RETURN = r"""
archives:
  description: The paths of the archives, as C(imagefleet_runtime_archive) takes them.
  returned: success
  type: list
  elements: str
"""
