"""The one table of all roles' variables, and their values. `make docs` writes the roles' own files from it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

from ._ansible import Ansible
from ._role_table import rollout, runtime, sysext, sysupdate
from ._variables import Variable, is_empty

ROLES = {"sysupdate": sysupdate, "sysext": sysext, "rollout": rollout, "runtime": runtime}
TABLE: dict[str, Variable] = {name: row for role in ROLES.values() for name, row in role.VARIABLES.items()}
HOSTS = "imagefleet_hosts"
STATUS_FILE = "imagefleet_status_file"
# Only playbooks read those that are not in the table.
INPUTS = frozenset((*TABLE, HOSTS, STATUS_FILE, "imagefleet_runtime_output", "imagefleet_runtime_architectures"))
OUTPUTS = ("rollout_result", "rollout_report", "rollout_context", "sysupdate_result", "sysext_result")

LookUp = Callable[[str], Any]


class Variables:
    """Those of the role rollout, each read as its row says. Keys go without the role's name."""

    def __init__(self, look_up: LookUp) -> None:
        self.look_up = look_up

    def __getitem__(self, key: str) -> Any:
        return read_variable(self.look_up, f"rollout_{key}")


def read_by(*roles: str) -> list[str]:
    """Every role brings the runtime, and some defaults are made of other variables."""
    own = [name for role in (*roles, "runtime") for name in ROLES[role].VARIABLES]
    defaults = " ".join(str(TABLE[name].default) for name in own)
    own += ["sysupdate_boot_loader"] if "rollout" in roles else []
    return [name for name in TABLE if name in own or name in defaults] + [HOSTS]


def read_variable(look_up: LookUp, name: str) -> Any:
    """None if it is empty and has no default. Only Ansible can work out a default that is a template."""
    row, value = TABLE[name], look_up(name)
    if is_empty(value) and "{{" not in str(row.default):
        value = row.default
    return None if is_empty(value) else row.read(value, name)


def role_variables(ansible: Ansible, of_other_host: Mapping[str, Any] | None = None) -> Variables:
    return Variables(functools.cache(lambda name: ansible.role_variable(name, of_other_host)))
