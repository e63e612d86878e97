# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options:
  kind:
    description:
      - V(sysext) extends C(/usr) and C(/opt), and V(confext) extends C(/etc), unless the host names other hierarchies.
    type: str
    default: sysext
    choices: [sysext, confext]
  force:
    description:
      - Accept extensions whose release data does not fit the host. Masks and the image policy still apply.
      - If neither a task nor the host sets it, it is V(false).
    type: bool
  image_policy:
    description:
      - What protection disk images must have, in the syntax of C(systemd.image-policy(7)),
        such as V(root=signed+absent:usr=signed+absent). As in systemd, it does not apply to directories.
      - V(default) allows any protection, but demands a signature of images in the initrd's C(/.extra).
      - If neither a task nor the host sets it, it is V(default).
    type: str
"""

    MERGE = r"""
options:
  reload:
    description:
      - Reload the service manager after a change, if an extension of the old or the new merge sets
        C(EXTENSION_RELOAD_MANAGER=1).
      - Also restart or reload the units in C(EXTENSION_RESTART_UNITS=) and C(EXTENSION_RELOAD_OR_RESTART_UNITS=) of
        each extension that comes, goes or changes.
      - None of this happens with a O(root) other than V(/).
    type: bool
    default: true
  fail_on_broken:
    description:
      - Fail, and leave the merge as it is, if an extension cannot be read, is wrongly named or violates the
        image policy. Otherwise it is skipped with a warning.
      - An extension that is merely for another OS version is not broken.
    type: bool
    default: false
  allow_hiding:
    description:
      - Merge even if an extension hides a directory of the host, as a directory C(usr/sbin) does where the host has
        the link C(/usr/sbin). Otherwise that is an error, also in check mode.
    type: bool
    default: false
    version_added: 1.1.0
"""
