# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: _status_table
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
short_description: Lay out the table of the status playbook
description:
  - Private to the playbook C(imagefleet.linux.status). It can change in any release.
options:
  _input:
    description: The names of the hosts.
    type: list
    elements: str
    required: true
  hostvars:
    description: Ansible's C(hostvars), with what the playbook registered.
    type: dict
    required: true
"""

EXAMPLES = r"""
- name: Print the table
  ansible.builtin.debug:
    msg: "{{ ansible_play_hosts_all | imagefleet.linux._status_table(hostvars) }}"
"""

RETURN = r"""
_value:
  description: The lines of the table.
  type: list
  elements: str
"""

from ..plugin_utils._status import status_table


class FilterModule:
    def filters(self) -> dict[str, object]:
        return {"_status_table": status_table}
