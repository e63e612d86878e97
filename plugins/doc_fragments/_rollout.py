# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
attributes:
  check_mode:
    description: Can run in check mode.
    support: partial
    details: Only the survey and the status run; the other steps are skipped.
  diff_mode:
    description: Shows the state before and after in diff mode.
    support: none
options:
  request:
    description: The step to take, and what the role knows of the host.
    type: dict
    required: true
"""
