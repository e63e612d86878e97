#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: rollout_step
short_description: One step of the rollout role, on the controller
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - This action is a part of the role C(imagefleet.linux.rollout). Use the role; the options here may change.
attributes:
  check_mode:
    description: Can run in check mode, and then plans without touching a host.
    support: full
  diff_mode:
    description: Shows the state before and after in diff mode.
    support: none
options:
  step:
    description: The step to take.
    type: str
    required: true
    choices: [begin, survey, pin, meet_outsider, arrive, rehearse, wait, start, hand_over, note_failure, end_run_hook,
      report, conclude, read_status, print_status]
  directory:
    description: Where the run keeps what it knows, as O(step=begin) returned it.
    type: path
  entering:
    description: Whether O(step=wait) is the first of a batch of hosts.
    type: bool
  failure:
    description: How the operator's tasks failed.
    type: dict
  ignored_before:
    description: For O(step=end_run_hook), how many failures of the host Ansible had ignored before the tasks.
    type: int
"""

EXAMPLES = r"""
- name: Roll out the newest version
  ansible.builtin.include_role:
    name: imagefleet.linux.rollout
"""

RETURN = r"""
outcome:
  description: How the run ended for the host.
  returned: by O(step=conclude)
  type: str
"""
