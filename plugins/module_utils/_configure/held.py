"""The journal of a change that is on trial. It outlasts its process and a reboot, and ends with the verdict."""

from __future__ import annotations

import base64
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._errors import ErrorCode, FleetError
from .._system.files import durable
from .._system.files.edits import Downloads, Edited, Journal, Made, Step
from .._system.files.planned import Content, Link, Mode, Moved, Retired, Special
from .._system.files.root import Root
from .._system.machine import Machine
from .._system.store import Store
from .._values import Word, typed
from .journal import HELD

_HINT = f"Run the playbook that began it again. If that cannot finish it, see to the host and remove {HELD}."


class Stage(Word):
    """One that is `armed` awaits a boot. The images of one that is `tried` are merged, but no boot would find them."""

    FETCHED = "fetched"
    BEGUN = "begun"
    ARMED = "armed"
    TRIED = "tried"
    INSTALLING = "installing"
    INSTALLED = "installed"


@dataclass
class Held:
    """It belongs to the trial of `version` in the record of `subject`. `boot_id` is that in which its stage was set.

    `images` are the edits that wait for a good verdict. `boot_files` says whether each has come or gone. `merged_at`
    has the times of the overlays that are on trial. Once it is installed, the run may still take it back
    until it `is_released`.
    """

    subject: str
    version: str
    run: str
    stage: Stage = Stage.FETCHED
    boot_id: str | None = None
    steps: list[Step] = field(default_factory=list)
    images: dict[str, Content] = field(default_factory=dict)
    boot_files: dict[str, bool] = field(default_factory=dict)
    merged_at: dict[str, list[int]] = field(default_factory=dict)
    is_released: bool = False

    @property
    def is_undecided(self) -> bool:
        return self.stage not in (Stage.FETCHED, Stage.INSTALLED)

    def save(self, root: Root) -> None:
        _STORE.write(root.resolve(HELD), {name: _encoded(value) for name, value in vars(self).items()}, mode=0o600)

    def journal(self, machine: Machine) -> Journal:
        def save(steps: list[Step]) -> None:
            self.steps = steps
            self.save(machine.root)

        return Journal(machine, self.steps, save)

    def take_back(self, machine: Machine) -> list[str]:
        """Returns what could not be, which stays on record for another try."""
        if not (problems := self.journal(machine).undo(None)):
            durable.remove_file(machine.root.resolve(HELD))
        return problems

    def release(self, machine: Machine) -> None:
        """Gives up the way back."""
        if not self.is_released:
            Journal(machine, self.steps).finish()
            self.steps, self.images, self.is_released = [], {}, True
            self.save(machine.root)


def read_held(root: Root) -> Held | None:
    return _STORE.read(root.resolve(HELD))


def make_way(machine: Machine) -> None:
    """For a run outside of a trial, whose edits a later way back would get wrong."""
    held = read_held(machine.root)
    if held and held.is_undecided:
        raise FleetError(ErrorCode.LOCKED, f"the run {held.run} has a change on trial here", hint=_HINT)
    if held and held.stage is Stage.INSTALLED:
        held.release(machine)


def _encoded(value: Any) -> Any:
    """A value that JSON has no type for becomes a mapping that names its type."""
    if dataclasses.is_dataclass(value):
        return {_TYPE: type(value).__name__, **_encoded(vars(value))}
    if isinstance(value, Special):
        return {_TYPE: "Special", "name": value.name}
    if isinstance(value, bytes):
        return {_TYPE: "bytes", "data": base64.b64encode(value).decode()}
    if isinstance(value, Mapping):
        return {key: _encoded(item) for key, item in value.items()}
    return [_encoded(item) for item in value] if isinstance(value, (list, tuple)) else value


def _decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return [_decoded(item) for item in value] if isinstance(value, list) else value
    fields = {key: _decoded(item) for key, item in value.items() if key != _TYPE}
    if _TYPE not in value:
        return fields
    if value[_TYPE] in ("Special", "bytes"):
        return Special[fields["name"]] if "name" in fields else base64.b64decode(fields["data"])
    return _types()[value[_TYPE]](**fields)


def _types() -> dict[str, type]:
    """Their names and fields are part of the format. A journal with no steps needs none of their code."""
    from .._sysext.apply.restarts import Restarted
    from .._sysupdate.timers import TimersStopped
    from .merge import Merges
    from .transfers import Transferred

    steps = (Made, Downloads, Edited, TimersStopped, Transferred, Merges, Restarted)
    return {kind.__name__: kind for kind in (*steps, Link, Mode, Moved, Retired)}


_TYPE = "@type"
_STORE = Store(1, lambda found: typed(Held, _decoded(found), stage=Stage(found["stage"])), limit=64 << 20, hint=_HINT)
