"""Where a play's variables come from. As _ansible.py does, this file uses what Ansible keeps private."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ansible import constants, context
from ansible.inventory.helpers import sort_groups

from ._ansible import Ansible
from ._role_variables import INPUTS
from ._variables import is_empty


@dataclass(frozen=True)
class Owner:
    """A host or a group. Its files are in `folder`, and `variables` are those that the inventory itself gives it."""

    folder: str
    name: str
    variables: Mapping[str, Any] = field(compare=False)


class VariableSources:
    def __init__(self, ansible: Ansible) -> None:
        self._task, self._loader = ansible._action._task, ansible._action._loader
        self._manager = self._task.get_variable_manager()
        self._inventory = self._manager._inventory

    @property
    def play_id(self) -> str:
        return str(self._task.get_play()._uuid)

    @property
    def extra(self) -> Mapping[str, Any]:
        """Those given with -e."""
        return dict(self._manager.extra_vars)

    # Each of these three adds to the one before it. All leave out what -e gives to our variables, or leaves empty.

    def of_inventory(self, host: str) -> dict[str, Any]:
        return self._variables(host, include_hostvars=False)

    def of_play(self, host: str) -> dict[str, Any]:
        """No role has a part in them."""
        play = copy.copy(self._task.get_play())
        play.roles = []
        return self._variables(host, play=play)

    def of_task(self, host: str) -> dict[str, Any]:
        return self._variables(host, play=self._task.get_play(), task=self._task)

    def _variables(self, host: str, **scope: object) -> dict[str, Any]:
        extra = self._manager._extra_vars
        self._manager._extra_vars = {
            name: extra[name] for name in extra if name not in INPUTS and not is_empty(extra[name])
        }
        try:
            return dict(self._manager.get_vars(host=self._inventory.get_host(host), **scope))
        finally:
            self._manager._extra_vars = extra

    def hosts_matching(self, pattern: object) -> set[str]:
        return {host.name for host in self._inventory.get_hosts(pattern, ignore_limits=True, ignore_restrictions=True)}

    def owners(self, name: str) -> list[Owner]:
        """The host and then its groups, each before those whose variables it overrides."""
        host = self._inventory.get_host(name)
        groups = reversed(sort_groups(host.get_groups()))
        return [Owner("host_vars", name, host.vars), *(Owner("group_vars", one.name, one.vars) for one in groups)]

    @property
    def inventory_directories(self) -> list[str]:
        sources = [os.path.abspath(one) for one in self._inventory._sources if one and os.path.exists(one)]
        return [source if os.path.isdir(source) else os.path.dirname(source) for source in sources]

    @property
    def playbook_directories(self) -> list[str]:
        """Those whose group_vars Ansible reads. Under import_playbook, it is that of the imported playbook."""
        if constants.PLAYBOOK_VARS_ROOT == "top":
            return [str(self._loader.get_basedir())]
        return list(self._task.get_search_path()[: None if constants.PLAYBOOK_VARS_ROOT == "all" else 1])

    @property
    def playbooks(self) -> list[str]:
        """The files that the command line names."""
        return [os.path.abspath(path) for path in context.CLIARGS.get("args") or () if os.path.isfile(path)]

    def files_taken(self, folder: str, name: str) -> list[str]:
        """What Ansible would read for the host or group. Of `web/`, `web.yml` and `web.yaml`, it takes only one."""
        return [str(path) for path in self._loader.find_vars_files(folder, name)]
