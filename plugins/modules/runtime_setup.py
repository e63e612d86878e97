#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: runtime_setup
short_description: See that a host has Python and gpgv
version_added: 1.1.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - This is the one task of the role C(imagefleet.linux.runtime), and it obeys that role's variables.
  - It runs on the controller and sends only shell commands, so it needs no Python on the host.
  - It chooses the Python for later tasks as Ansible's own discovery does, through the fact
    C(discovered_interpreter_python). Run it again after a reboot of your own.
attributes:
  check_mode:
    description: Later tasks need Python in check mode too, so there it acts as with O(temporary=true).
    support: full
  diff_mode:
    description: Shows the state before and after in diff mode.
    support: none
options:
  state:
    description: V(absent) removes every runtime from the host.
    type: str
    choices: [present, absent]
    default: present
  temporary:
    description:
      - For a run that only reads. A runtime that has to be sent is removed again when Ansible exits, and the task
        reports no change.
    type: bool
    default: false
"""

EXAMPLES = r"""
- name: Look at a host that may have no Python, and leave nothing on it
  imagefleet.linux.runtime_setup:
    temporary: true

- name: Gather facts with whichever Python was chosen
  ansible.builtin.setup:
"""

RETURN = r"""
path:
  description: The runtime's folder on the host.
  returned: if the host uses a runtime
  type: str
  sample: /var/lib/imagefleet-runtime/5f0c1d6e8a2b47c39d10e7f4a6b8c2d1
removed:
  description: The folders that were removed.
  returned: with O(state=absent)
  type: list
  elements: str
"""
