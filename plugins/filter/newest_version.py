# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: newest_version
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
short_description: Pick the newest version as systemd does
description:
  - The order is that of the UAPI.10 specification.
options:
  _input:
    description: Versions, as strings or integers, or mappings that each hold one.
    type: list
    elements: raw
    required: true
  attribute:
    description: For mappings, the key that holds the version.
    type: str
"""

EXAMPLES = r"""
- name: Pick from strings, or from mappings
  ansible.builtin.assert:
    that:
      - "['1.9', '1.10'] | imagefleet.linux.newest_version == '1.10'"
      - "[{'v': '10'}, {'v': '9'}] | imagefleet.linux.newest_version(attribute='v') == {'v': '10'}"
"""

RETURN = r"""
_value:
  description: The newest item, or null if there are none.
  type: raw
"""

from ..plugin_utils._templating import for_templates, sort_by_version


def _newest_version(items: object, attribute: str | None = None) -> object:
    ordered = sort_by_version(items, attribute)
    return ordered[-1] if ordered else None


class FilterModule:
    def filters(self) -> dict[str, object]:
        return {"newest_version": for_templates("newest_version", _newest_version)}
