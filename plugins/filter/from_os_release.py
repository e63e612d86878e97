# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: from_os_release
version_added: 1.0.0
author: The imagefleet.linux contributors (!UNKNOWN)
short_description: Parse the text of an os-release file
description:
  - Reads os-release or extension-release text as M(imagefleet.linux.os_release_facts) reads a file.
  - Nothing is evaluated. A malformed line gives a warning.
options:
  _input:
    description: The content of the file.
    type: str
    required: true
"""

EXAMPLES = r"""
- name: Fetch a release file
  ansible.builtin.slurp:
    src: /usr/lib/os-release
  register: release_file

- name: Show what it says
  ansible.builtin.debug:
    msg: "{{ (release_file.content | b64decode | imagefleet.linux.from_os_release).pretty_name }}"
"""

RETURN = r"""
_value:
  description: The keys of the C(os_release) fact, apart from C(path), C(in_initrd) and C(host).
  type: dict
"""

from typing import Any

from ansible.utils.display import Display

from ..module_utils._errors import ErrorCode, FleetError
from ..module_utils._formats.os_release import parse_release
from ..module_utils._formats.os_release_fields import interpret_fields
from ..plugin_utils._templating import for_templates

_ORIGIN = "os-release text"


def _from_os_release(text: object) -> dict[str, Any]:
    if not isinstance(text, str):
        raise FleetError(ErrorCode.INVALID_OPTION, "the input is not a string")
    # Ansible hands over bytes that were not UTF-8 as surrogates.
    release = parse_release(text.encode(errors="surrogateescape"), _ORIGIN, like_shell=True)
    for warning in release.warnings:
        Display().warning(warning)
    return interpret_fields(release.fields, _ORIGIN, Display().warning)


class FilterModule:
    def filters(self) -> dict[str, object]:
        return {"from_os_release": for_templates("from_os_release", _from_os_release)}
