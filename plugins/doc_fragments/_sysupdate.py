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

    LOADER = r"""
options:
  boot_loader:
    description:
      - The boot loader of the host. Without it, systemd-boot is assumed.
      - Under GRUB and U-Boot, an update never removes a version that the loader's environment names.
    type: dict
    version_added: 1.2.0
    suboptions:
      type:
        description: Which loader starts the host.
        type: str
        choices: [systemd-boot, grub, u-boot]
        required: true
      entry:
        description: The loader's name for the entry of a version, such as V(os_@v). GRUB and U-Boot need it.
        type: str
      shared_directory:
        description:
          - A directory that all versions see, for the record of rollouts.
          - If omitted, the record is on the ESP or, with none, in C(/var/lib/imagefleet).
        type: str
      environment:
        description:
          - For GRUB its environment block, by default C(/boot/grub/grubenv) or C(/boot/grub2/grubenv).
          - For U-Boot the file that says where its environment is, by default C(/etc/fw_env.config).
        type: str
      default_variable:
        description: The variable that names the default entry. If omitted, C(saved_entry).
        type: str
      next_variable:
        description: The variable that names the entry to boot once. If omitted, C(next_entry).
        type: str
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
