#!/usr/bin/python
# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
module: rollout_service
short_description: Talk to Kubernetes, Prometheus or a webhook for the rollout role, on the controller
version_added: 1.1.0
author: The imagefleet.linux contributors (!UNKNOWN)
description:
  - This action is a part of the role C(imagefleet.linux.rollout). Use the role; the options here may change.
  - It reads the role's variables itself, so that no URL or token shows among a task's arguments.
attributes:
  check_mode:
    description: In check mode the role takes only steps that read.
    support: full
  diff_mode:
    description: Shows the state before and after in diff mode.
    support: none
options:
  step:
    description: The step to take.
    type: str
    required: true
    choices: [drain, await_node, uncordon, heed_alerts, announce]
  directory:
    description: Where the run keeps what it knows.
    type: path
    required: true
  event:
    description: The moment of the run, for O(step=heed_alerts) and O(step=announce).
    type: str
    choices: [start, gate, soak, wave, halt, end]
"""

EXAMPLES = r"""
- name: Roll out the newest version to Kubernetes nodes
  ansible.builtin.include_role:
    name: imagefleet.linux.rollout
  vars:
    rollout_kubernetes: true
"""

RETURN = r"""
error:
  description: The code of the failure.
  returned: on failure
  type: str
"""
