"""Refuses to go on where what the operator has written would not reach us."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from ansible.errors import AnsibleError
from ansible.utils.display import Display

from ..module_utils._errors import FleetError
from ._ansible import Ansible
from ._ansible_variables import VariableSources
from ._role_files import VariableFiles
from ._role_table.names import near_misses
from ._role_variables import HOSTS, INPUTS, OUTPUTS, TABLE, read_by
from ._variables import invalid, is_empty


def check_play(ansible: Ansible) -> None:
    """What refuses the whole play. Each host may call it: the first works it out, and the others take its answer."""
    sources = VariableSources(ansible)
    with open(os.path.join(ansible.scratch_directory, f"imagefleet-play-{sources.play_id}"), "a+") as answer:
        fcntl.flock(answer, fcntl.LOCK_EX)
        answer.seek(0)
        if not (refusal := answer.read()):
            refusal = f"{_refusal(ansible, sources)}\n"
            answer.write(refusal)
    if refusal.strip():
        raise invalid(refusal.strip())


def check_host(ansible: Ansible, *roles: str) -> None:
    """What fails this task's host. A slip in a variable that none of the `roles` reads is only a warning."""
    sources, host = VariableSources(ansible), str(ansible.variables["inventory_hostname"])
    names = read_by(*roles)
    _check_names(ansible.variables, names, lambda name: name in sources.extra or name in sources.of_play(host))
    for name in names:
        if _may_be_empty(name, ansible.variables, sources.extra) and (place := _hidden(ansible, sources, host, name)):
            hint = "Leave out the empty value, as from -e or a survey, or give another."
            raise invalid(f"{name} is empty, which would hide the value that {place} gives it", hint)


def _refusal(ansible: Ansible, sources: VariableSources) -> str:
    hosts = [str(name) for name in ansible.variables["ansible_play_hosts_all"]]
    try:
        VariableFiles(ansible, sources, hosts).require_all_read()
        if HOSTS not in sources.extra:
            _check_pattern(ansible, sources, hosts)
    except FleetError as error:
        return str(error)
    return ""


def _check_pattern(ansible: Ansible, sources: VariableSources, hosts: Sequence[str]) -> None:
    """Ansible picks a play's hosts before it reads their variables."""
    seen = [None]
    for host in (host for host in hosts if HOSTS in sources.of_inventory(host)):
        if (pattern := ansible.role_variable(HOSTS, ansible.variables_of(host))) not in seen:
            seen.append(pattern)
            if others := sorted(
                set(hosts) - sources.hosts_matching(pattern if isinstance(pattern, list) else str(pattern))
            ):
                problem = (
                    f"{HOSTS} is {pattern!r} in the inventory, where Ansible ignores it, so {others[0]} is in the play"
                )
                raise invalid(problem, f"Give {HOSTS} with -e, or use --limit.")


def _check_names(variables: Mapping[str, Any], read: Collection[str], is_stated: Callable[[str], bool]) -> None:
    own = (str(name) for name, value in variables.items() if name not in OUTPUTS and not _is_result(value))
    for miss in near_misses((name for name in own if not name.startswith(("ansible_", "__"))), INPUTS):
        name = miss.meant
        is_set = name in variables and (variables[name] != _default(name) or is_stated(name))
        if miss.is_sure and name in read and not is_set:
            problem = f"the variable {miss.typed} is not one of imagefleet.linux, and {name} is not set"
            raise invalid(problem, f"Did you mean {name}? If {miss.typed} is your own, rename it or set {name} too.")
        Display().warning(str(miss))


def _is_result(value: object) -> bool:
    """What a task has registered."""
    return isinstance(value, Mapping) and "changed" in value


def _default(name: str) -> object:
    return TABLE[name].default if name in TABLE else None


def _may_be_empty(name: str, variables: Mapping[str, Any], extra_names: Collection[str]) -> bool:
    """A plain null in a play or a role is meant, and mostly it is the default. In -e, a shell may have left it."""
    value = variables.get(name)
    if value is None:
        return name in extra_names
    return isinstance(value, str) and value != _default(name) and (is_empty(value) or "{{" in value or "{%" in value)


def _hidden(ansible: Ansible, sources: VariableSources, host: str, name: str) -> str | None:
    """Where the variable has a value that an empty one hides. That may also be of a variable that its template uses."""
    given = ansible.variables[name]
    if not _is_empty(ansible, given):
        return None
    of_task = sources.of_task(host)
    layers = {"the inventory": sources.of_inventory(host), "the play": sources.of_play(host), "the task": of_task}
    for place, variables in layers.items():
        below = variables.get(name)
        if below not in (None, _default(name)) and not _is_empty(ansible, below, of_task, if_broken=below == given):
            return place
    return None


def _is_empty(
    ansible: Ansible, value: object, variables: Mapping[str, Any] | None = None, *, if_broken: bool = False
) -> bool:
    try:
        # Ansible drops a key whose value is `omit`, or leaves a mark in its place.
        value = ansible.template({"value": value}, variables).get("value")
    except AnsibleError:
        return if_broken
    return is_empty(value) or str(value).startswith("__omit_place_holder__")
