# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: compare_versions
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
short_description: Compare two versions as systemd does
description:
  - The order is that of the UAPI.10 specification and of C(systemd-analyze compare-versions).
positional: other
options:
  _input:
    description: A version, as a string or an integer.
    type: raw
    required: true
  other:
    description: The version to compare it with.
    type: raw
    required: true
"""

EXAMPLES = r"""
- name: A release candidate comes before its release
  ansible.builtin.assert:
    that:
      - "'3~rc1' | imagefleet.linux.compare_versions('3') == -1"
"""

RETURN = r"""
_value:
  description: V(-1) if the input is older, V(0) if the two are equal, V(1) if the input is newer.
  type: int
"""

from ..plugin_utils._templating import compare_values, for_templates


class FilterModule:
    def filters(self) -> dict[str, object]:
        return {"compare_versions": for_templates("compare_versions", compare_values)}
