"""The steps of a host. One that is tied to a boot names it, so that after another boot it has not been taken."""

from __future__ import annotations

from dataclasses import dataclass

from ....module_utils._values import Word


class BootState(Word):
    NEXT = "next"
    GOOD = "good"
    BAD = "bad"


@dataclass(frozen=True)
class Step:
    pass


@dataclass(frozen=True)
class Look(Step):
    """`number` tells it from the looks before it."""

    number: int


@dataclass(frozen=True)
class Stage(Step):
    version: str


@dataclass(frozen=True)
class Claim(Step):
    """One that `takes_out` comes before the host leaves service."""

    takes_out: bool


@dataclass(frozen=True)
class AskRoom(Step):
    """The scheduler looks at the host's neighbours, and says whether it may leave service."""


@dataclass(frozen=True)
class Drain(Step):
    pass


@dataclass(frozen=True)
class Apply(Step):
    version: str


@dataclass(frozen=True)
class SteerBoot(Step):
    version: str
    state: BootState


@dataclass(frozen=True)
class Reboot(Step):
    toward: str | None
    boot_id: str | None


@dataclass(frozen=True)
class AwaitBoot(Step):
    """`boot_id` is that of the boot which is to end."""

    toward: str | None
    boot_id: str | None


@dataclass(frozen=True)
class Activate(Step):
    """Starts the part of what is declared that waits for the version, or for the reboot."""

    version: str
    boot_id: str | None


@dataclass(frozen=True)
class Check(Step):
    version: str | None
    boot_id: str | None


@dataclass(frozen=True)
class TaskCheck(Step):
    version: str | None
    boot_id: str | None
    number: int


@dataclass(frozen=True)
class Finalise(Step):
    version: str | None


@dataclass(frozen=True)
class Revert(Step):
    version: str
    previous: str | None
    boot_id: str | None


@dataclass(frozen=True)
class Reinstate(Step):
    version: str


@dataclass(frozen=True)
class Undrain(Step):
    pass


@dataclass(frozen=True)
class Close(Step):
    pass
