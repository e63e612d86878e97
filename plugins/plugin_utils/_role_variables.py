"""The names of the variables that the collection's roles know."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from pathlib import Path

from ansible.utils.display import Display

from ._variables import near_misses

_ROLES = Path(__file__).parents[2] / "roles"
# Those that the roles and playbooks set or read, but that are no options of a role.
_OTHERS = (
    *("rollout_result", "rollout_report", "rollout_context", "sysupdate_result", "sysext_result", "imagefleet_hosts"),
    *("imagefleet_runtime_output", "imagefleet_runtime_architectures"),
)


def warn_of_near_misses(names: Iterable[str]) -> None:
    for warning in near_misses((name for name in names if not name.startswith(("ansible_", "__"))), known_variables()):
        Display().warning(warning)


@functools.cache
def known_variables() -> frozenset[str]:
    """Parsing the YAML would take longer than the rest of a task."""
    specs = "".join(path.read_text(encoding="utf-8") for path in _ROLES.glob("*/meta/argument_specs.yml"))
    return frozenset((*re.findall(r"^ {6}(\w+):$", specs, re.MULTILINE), *_OTHERS))
