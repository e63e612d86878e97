# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations


class ModuleDocFragment:
    DOCUMENTATION = r"""
options: {}
attributes:
  check_mode:
    description: Can run in check mode, and then reports what it would change.
    support: full
  diff_mode:
    description: Shows the state before and after in diff mode.
    support: full
  idempotent:
    description: A second run with the same options changes nothing.
    support: full
"""

    READ_ONLY = r"""
options: {}
attributes:
  check_mode:
    description: Can run in check mode.
    support: full
  diff_mode:
    description: Shows the state before and after in diff mode.
    support: N/A
    details: This module changes nothing.
  idempotent:
    description: A second run with the same options changes nothing.
    support: full
"""

    ROOT = r"""
options:
  root:
    description:
      - The directory to treat as the host's root file system. Symlinks never lead out of it.
    type: path
    default: /
"""

    LOCK = r"""
options:
  lock_timeout:
    description:
      - Seconds to wait for another run on the same host to finish. Then the task fails with the error C(locked).
    type: int
    default: 300
"""
