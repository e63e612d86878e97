"""The files through which the processes of one run talk. They are private to the run, and go when it ends."""

from __future__ import annotations

import errno
import fcntl
import hashlib
import os
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar, Union

from ....module_utils._errors import ErrorCode
from ....module_utils._trial.protocol import Position
from ..host.goal import Goal
from ..host.transitions import Answer
from .journey import Notice

_T = TypeVar("_T")


@dataclass(frozen=True)
class Arrived:
    """The host has reached the end of the tasks that it was given, so Ansible has not dropped it."""

    host: str


@dataclass(frozen=True)
class Broken:
    """The host's process cannot go on."""

    host: str
    problem: str
    code: ErrorCode = ErrorCode.MODULE_FAILED


@dataclass(frozen=True)
class Warned:
    """A warning about the whole run, for its report."""

    text: str


@dataclass(frozen=True)
class Mail:
    """For a host's process: its next goal, or the answer to the step that it waits for."""

    content: Goal | Answer


@dataclass(frozen=True)
class Base:
    """What a host's next errand starts from. `facts` name its Python."""

    position: Position
    has_extensions: bool = False
    facts: Mapping[str, str] = field(default_factory=dict)


Message = Union[Notice, Arrived, Broken, Warned, Callable[[], None]]


class Store:
    """It holds one value of each kind for the run, and one for each host."""

    def __init__(self, directory: str) -> None:
        self.directory = directory

    def load(self, kind: type[_T], host: str = "") -> _T:
        with open(self.path_of(kind.__name__, host), "rb") as file:
            value: _T = pickle.load(file)
        return value

    def find(self, kind: type[_T], host: str = "") -> _T | None:
        try:
            return self.load(kind, host)
        except FileNotFoundError:
            return None

    def take(self, kind: type[_T], host: str = "") -> _T | None:
        if (value := self.find(kind, host)) is not None:
            os.unlink(self.path_of(kind.__name__, host))
        return value

    def save(self, *values: object, host: str = "") -> None:
        for value in values:
            path = self.path_of(type(value).__name__, host)
            with open(f"{path}.new", "wb") as file:
                pickle.dump(value, file)
            os.replace(f"{path}.new", path)

    def path_of(self, what: str, host: str) -> str:
        owner = hashlib.sha256(host.encode(errors="surrogateescape")).hexdigest() if host else "run"
        return os.path.join(self.directory, f"{owner}.{what}")

    def post(self, message: Message) -> None:
        data = pickle.dumps(message)
        with open(os.path.join(self.directory, "messages"), "ab", buffering=0) as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            end = file.seek(0, os.SEEK_END)
            if file.write(data) < len(data):
                # Half a message would spoil all that follow it.
                file.truncate(end)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), file.name)

    def messages(self, offset: int) -> tuple[list[Message], int]:
        """Those from `offset` on, and the offset of the next one."""
        path, found = os.path.join(self.directory, "messages"), list[Message]()
        if not os.path.exists(path) or os.path.getsize(path) == offset:
            return found, offset
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH)
            file.seek(offset)
            while file.peek(1):
                found.append(pickle.load(file))
            return found, file.tell()
