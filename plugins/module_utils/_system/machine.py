"""What every piece of host code is handed: the root, a way to run programs and a way to warn."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

from .._formats.architectures import architecture_name
from .files.root import Root

if TYPE_CHECKING:
    from .boot.options import LoaderOptions
    from .relay_line import RelayLine


@dataclass(frozen=True)
class CommandResult:
    status: int
    stdout: bytes
    stderr: str


class Runner(Protocol):
    def __call__(self, argv: Sequence[str], stdin: bytes | None = None) -> CommandResult: ...


@dataclass(frozen=True)
class Machine:
    """`check_mode` is that of the whole task. Then not even what was only learnt may be written down."""

    root: Root
    run: Runner
    warn: Callable[[str], None]
    check_mode: bool = False
    boot_loader: LoaderOptions | None = None
    relay: RelayLine | None = None

    @property
    def quiet(self) -> Machine:
        """For a second look at what has had its warnings."""
        return replace(self, warn=lambda text: None)


def find_program(name: str) -> str | None:
    return shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"]))


def native_architecture() -> str:
    return architecture_name(os.uname().machine)


def usable_cores() -> int:
    """A Mac, which may publish and mirror, has no affinity."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
