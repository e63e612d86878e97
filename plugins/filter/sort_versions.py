# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: sort_versions
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
short_description: Sort versions as systemd does
description:
  - Sorts from oldest to newest, in the order of the UAPI.10 specification.
options:
  _input:
    description: Versions, as strings or integers, or mappings that each hold one.
    type: list
    elements: raw
    required: true
  attribute:
    description: For mappings, the key that holds the version.
    type: str
  reverse:
    description: Put the newest first.
    type: bool
    default: false
"""

EXAMPLES = r"""
- name: Numbers count by value
  ansible.builtin.assert:
    that:
      - "['1.10', '1.9', '1.10~rc1'] | imagefleet.linux.sort_versions == ['1.9', '1.10~rc1', '1.10']"
"""

RETURN = r"""
_value:
  description: The same items in order.
  type: list
  elements: raw
"""

from ..plugin_utils._templating import for_templates, sort_by_version


def _sort_versions(items: object, attribute: str | None = None, reverse: bool = False) -> list[object]:
    ordered = sort_by_version(items, attribute)
    return ordered[::-1] if reverse else ordered


class FilterModule:
    def filters(self) -> dict[str, object]:
        return {"sort_versions": for_templates("sort_versions", _sort_versions)}
