"""Finds files in group_vars and host_vars that set our variables for the play's hosts, but that were not read."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ansible import constants
from ansible.errors import AnsibleError
from ansible.utils.display import Display

from ._ansible import Ansible
from ._ansible_variables import Owner, VariableSources
from ._role_variables import INPUTS
from ._variables import invalid

_MOST_NAMED = 3


class VariableFiles:
    def __init__(self, ansible: Ansible, sources: VariableSources, hosts: Sequence[str]) -> None:
        self._ansible, self._sources, self._hosts = ansible, sources, hosts
        self._owners = {host: sources.owners(host) for host in hosts}
        self._read_places = _real([*sources.inventory_directories, *sources.playbook_directories])
        # Where projects keep them: beside the inventory or the playbook, or above a folder that holds either.
        beside = [*sources.inventory_directories, *map(os.path.dirname, sources.playbooks)]
        nested = [str(place) for owners in self._owners.values() if (place := owners[0].variables.get("inventory_dir"))]
        self._places = _real([*self._read_places, os.getcwd(), *beside, *map(os.path.dirname, beside), *nested])
        self._entries = functools.cache(_entries)
        self._read, self._unread = functools.cache(self._find_read), functools.cache(self._find_unread)
        self._ours_in = functools.cache(self._load)

    def require_all_read(self) -> None:
        for host in self._hosts:
            if any(self._ours_in(path) for owner in self._owners[host] for path in self._unread(owner)):
                for path, names in self._missed_by(host):
                    more = f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else ""
                    problem = (
                        f"{path} sets {', '.join(names[:_MOST_NAMED])}{more} for {host}, but Ansible did not read it"
                    )
                    raise invalid(problem, self._advice(path))

    def _missed_by(self, host: str) -> Iterator[tuple[str, list[str]]]:
        """A value may have come another way, as by vars_files or in AWX's copy of the inventory, or be overridden."""
        settled, arrived = set(self._sources.extra), self._ansible.variables_of(host)
        for owner in self._owners[host]:
            for path in reversed(self._unread(owner)):
                values = {name: value for name, value in self._ours_in(path).items() if name not in settled}
                settled.update(values)
                if names := [name for name in values if not _is_among(name, values[name], arrived, owner.variables)]:
                    yield path, names
            settled.update(owner.variables, *map(self._ours_in, self._read(owner)))

    def _find_read(self, owner: Owner) -> list[str]:
        folders = (os.path.join(place, owner.folder) for place in self._read_places)
        present = (folder for folder in folders if owner.name in self._entries(folder))
        return [path for folder in present for path in self._sources.files_taken(folder, owner.name)]

    def _find_unread(self, owner: Owner) -> list[str]:
        found = []
        for folder in (os.path.join(place, owner.folder) for place in self._places):
            if entries := self._entries(folder).get(owner.name):
                found += [*filter(os.path.isfile, entries), *self._sources.files_taken(folder, owner.name)]
        read = _real(self._read(owner))
        return [path for path in dict.fromkeys(found) if os.path.realpath(path) not in read]

    def _load(self, path: str) -> dict[str, Any]:
        try:
            content = self._ansible.read_yaml(path)
        except AnsibleError:
            Display().warning(f"Ansible did not read {path}, which cannot be loaded to see what it sets.")
            with contextlib.suppress(OSError):
                text = Path(path).read_text(errors="replace")
                return {name: NotImplemented for name in INPUTS if name in text}
            return {}
        return {name: content[name] for name in content if name in INPUTS} if isinstance(content, Mapping) else {}

    def _advice(self, path: str) -> str:
        if os.path.dirname(os.path.dirname(path)) in self._read_places:
            return "Ansible takes only one file or folder of each name there, so merge them."
        if not self._sources.inventory_directories:
            return "Put the inventory into a file beside its folder."
        return (
            f"Move its folder into {self._sources.inventory_directories[0]}, beside the inventory, or run the role "
            "from a play of your own that lies beside the folder, without import_playbook."
        )


def _entries(folder: str) -> dict[str, list[str]]:
    """By the host or group that each may be for."""
    found: dict[str, list[str]] = {}
    with contextlib.suppress(OSError):
        for entry in sorted(os.listdir(folder)):
            for name in {entry, *map(entry.removesuffix, constants.YAML_FILENAME_EXTENSIONS)}:
                found.setdefault(name, []).append(os.path.join(folder, entry))
    return found


def _real(paths: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(map(os.path.realpath, dict.fromkeys(paths))))


def _is_among(name: str, value: object, *variables: Mapping[str, Any]) -> bool:
    try:
        return any(name in one and one[name] == value for one in variables)
    except AnsibleError:
        # A value from a vault whose password this run lacks.
        return False
