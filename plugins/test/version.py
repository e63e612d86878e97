# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: version
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
short_description: Compare two versions as systemd does
description:
  - Like P(ansible.builtin.version#test), but in the order of the UAPI.10 specification, which takes any string.
positional: other, operator
options:
  _input:
    description: A version, as a string or an integer.
    type: raw
    required: true
  other:
    description: The version to compare it with.
    type: raw
    required: true
  operator:
    description: How the input must relate to O(other).
    type: str
    default: eq
    choices: ["<", lt, "<=", le, "==", "=", eq, "!=", ne, ">=", ge, ">", gt]
"""

EXAMPLES = r"""
- name: A release candidate lies between two releases
  ansible.builtin.assert:
    that:
      - "'3~rc1' is imagefleet.linux.version('2', '>')"
      - "'3~rc1' is imagefleet.linux.version('3', '<')"
"""

RETURN = r"""
_value:
  description: Whether the relation holds.
  type: bool
"""

from ..module_utils._errors import ErrorCode, FleetError
from ..plugin_utils._templating import compare_values, for_templates

_OUTCOMES = {
    **dict.fromkeys(("<", "lt"), (-1,)),
    **dict.fromkeys(("<=", "le"), (-1, 0)),
    **dict.fromkeys(("==", "=", "eq"), (0,)),
    **dict.fromkeys(("!=", "ne"), (-1, 1)),
    **dict.fromkeys((">=", "ge"), (0, 1)),
    **dict.fromkeys((">", "gt"), (1,)),
}


def _version(version: object, other: object, operator: str = "eq") -> bool:
    if str(operator) not in _OUTCOMES:
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"{operator} is no operator", hint=f"Use one of {' '.join(_OUTCOMES)}."
        )
    return compare_values(version, other) in _OUTCOMES[operator]


class TestModule:
    def tests(self) -> dict[str, object]:
        return {"version": for_templates("version", _version)}
