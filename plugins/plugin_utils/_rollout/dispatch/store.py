"""The files through which the processes of one run talk. They are private to the run, and go when it ends."""

from __future__ import annotations

import fcntl
import hashlib
import os
import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar, Union

from ..run_state import HostState
from ..scheduler import TasksEnded

_T = TypeVar("_T")


@dataclass(frozen=True)
class Progress:
    """A host's new state. If it is `resting`, it has ended its route or needs the operator's tasks."""

    host: HostState
    resting: bool


@dataclass(frozen=True)
class Line:
    host: str
    text: str
    is_detail: bool


@dataclass(frozen=True)
class Arrived:
    """The host has reached the end of the tasks that it was given, so Ansible has not dropped it."""

    host: str


@dataclass(frozen=True)
class Warned:
    """A warning about the whole run, for its report."""

    text: str


Message = Union[Progress, Line, Arrived, Warned, TasksEnded, Callable[[], None]]


class Store:
    """It holds one value of each kind, and one for each host."""

    def __init__(self, directory: str) -> None:
        self.directory = directory

    def load(self, kind: type[_T]) -> _T:
        value: _T = self._read(os.path.join(self.directory, kind.__name__))
        return value

    def has(self, kind: type) -> bool:
        return os.path.exists(os.path.join(self.directory, kind.__name__))

    def remove(self, kind: type) -> None:
        os.unlink(os.path.join(self.directory, kind.__name__))

    def host(self, name: str) -> HostState:
        try:
            host: HostState = self._read(self.path_of(name))
        except FileNotFoundError:
            return HostState(name)
        return host

    def has_host(self, name: str) -> bool:
        return os.path.exists(self.path_of(name))

    def hosts(self, names: Iterable[str]) -> dict[str, HostState]:
        return {name: self.host(name) for name in names}

    def save(self, *values: object) -> None:
        for value in values:
            is_host = isinstance(value, HostState)
            path = self.path_of(vars(value)["name"]) if is_host else os.path.join(self.directory, type(value).__name__)
            with open(f"{path}.new", "wb") as file:
                pickle.dump(value, file)
            os.replace(f"{path}.new", path)

    def path_of(self, host: str) -> str:
        return os.path.join(self.directory, hashlib.sha256(host.encode(errors="surrogateescape")).hexdigest())

    def post(self, message: Message) -> None:
        data = pickle.dumps(message)
        with open(os.path.join(self.directory, "messages"), "ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            file.write(data)

    def messages(self, offset: int) -> tuple[list[Message], int]:
        """Those from `offset` on, and the offset of the next one."""
        found = []
        with open(os.path.join(self.directory, "messages"), "a+b") as file:
            fcntl.flock(file, fcntl.LOCK_SH)
            file.seek(offset)
            while file.peek(1):
                found.append(pickle.load(file))
            return found, file.tell()

    @staticmethod
    def _read(path: str) -> Any:
        with open(path, "rb") as file:
            return pickle.load(file)
