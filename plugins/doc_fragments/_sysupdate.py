# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  component:
    description:
      - Work on the definitions in C(sysupdate.COMPONENT.d), not on those of the OS in C(sysupdate.d).
    type: str
"""

    SELECTION = r"""
options:
  definitions:
    description:
      - Read the definitions from this one directory. It is a path as given, not below O(root).
    type: path
  transfers:
    description:
      - Transfers to use in place of the host's files, in the order of installation.
      - Each has a C(name) and the settings of M(imagefleet.linux.sysupdate_definition), with C(source) and C(target).
    type: list
    elements: dict
"""

    RISKS = r"""
options:
  tolerate:
    description:
      - The risks that an update may take. It refuses any other before a part of the version is installed.
      - V(sealed_disk) is a new kernel on a host whose disk is sealed to the installed ones, if nothing renews that.
      - V(no_fallback) is a kernel that cannot have a boot counter, so that a host that cannot boot it stays down.
    type: list
    elements: str
    choices: [sealed_disk, no_fallback]
    default: []
    version_added: 1.2.0
"""

    SOURCES = r"""
options:
  transfer_source:
    description:
      - The directory that sources with C(PathRelativeTo=explicit) lie in. It is a path as given, not below O(root).
    type: path
  verify:
    description:
      - Whether to check the signature of C(SHA256SUMS). If omitted, C(Verify=) of each transfer decides.
      - Payloads are checked against the hashes in any case.
    type: bool
"""
