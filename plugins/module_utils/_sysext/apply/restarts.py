"""Reloads the service manager and restarts the units that depend on extensions. Each is owed until it succeeds."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._formats.text import closest, parse_boolean
from ..._system.files import durable
from ..._system.files.edits import Journal, Step
from ..._system.machine import Machine
from ..._system.services import has_manager, systemctl
from ..._system.store import Store
from ..._system.units import file_names, unit_files
from ..._values import Word
from ..definitions.image_specs import UNIT_NAME, ImageSpec
from ..definitions.kinds import Kind

# A boot starts every unit afresh, so the list need not outlast one.
_PENDING = "/run/imagefleet-restarts.json"
_UNIT = re.compile(r".*[^@]\.(service|socket|target|device|mount|automount|swap|timer|path|slice|scope)")

Release = Mapping[str, str]


class Cause(Word):
    """Who wants a restart: one of these keys in an extension's release file, or a task. The first counts most."""

    RESTART = "EXTENSION_RESTART_UNITS"
    TASK = "task"
    RELOAD_OR_RESTART = "EXTENSION_RELOAD_OR_RESTART_UNITS"


_KEYS = (Cause.RESTART, Cause.RELOAD_OR_RESTART)
_STORE = Store(1, lambda owed: (bool(owed["reload"]), {unit: Cause(cause) for unit, cause in owed["units"].items()}))


@dataclass(frozen=True)
class Restarted(Step):
    """For a later process, what `Restarts.remember` is for this one. `units` has the cause of each."""

    units: Mapping[str, str]
    reloads: bool

    def restart(self, machine: Machine) -> list[str]:
        restarts = Restarts(machine, common=list(self.units), reload=self.reloads, check_mode=False)
        return restarts.restart_now({unit: Cause(cause) for unit, cause in self.units.items()})

    def undo(self, journal: Journal) -> None:
        if failures := self.restart(journal.machine):
            raise FleetError(ErrorCode.SERVICE_FAILED, f"with the old files too, {'; '.join(failures)}")

    def finish(self, journal: Journal) -> None: ...


class Restarts:
    """`specs` name the units of single extensions, and `common` those of all."""

    def __init__(
        self,
        machine: Machine,
        specs: Sequence[ImageSpec] = (),
        common: Sequence[str] = (),
        *,
        reload: bool,
        check_mode: bool,
    ) -> None:
        self._machine, self._specs, self._common = machine, specs, common
        self._may_reload, self._check_mode = reload, check_mode
        self._has_manager = has_manager(machine.root)
        self._owes_reload, self._pending = self._read()
        self._retried = set(self._pending)
        self._before = self._owes_reload, dict(self._pending)
        self._has_reloaded = False
        self._tried: dict[str, Cause] = {}
        self._named: list[str] = []

    @property
    def due(self) -> list[str]:
        """What another task has left is its own to retry, so that a broken unit fails only the task that names it."""
        named = {*self._common, *(unit for spec in self._specs for unit in spec.restart_units)}
        return [
            unit
            for unit, cause in self._pending.items()
            if unit in named or (cause is not Cause.TASK and self._may_reload)
        ]

    def note_reload(self, releases: Iterable[Release] | None = None) -> None:
        """With `releases`, only if one of them asks for it."""
        is_asked = releases is None or any(parse_boolean(each.get("EXTENSION_RELOAD_MANAGER", "")) for each in releases)
        if is_asked and self._may_reload and self._has_manager:
            self._owes_reload = True

    def note_units(self, kind: Kind, changed: Sequence[str], releases: Iterable[Release] = ()) -> None:
        """`releases` are the old and new release data of the `changed` extensions."""
        specs = [spec for spec in self._specs if spec.kind is kind and spec.name in changed]
        named = [*(self._common if changed else ()), *(unit for spec in specs for unit in spec.restart_units)]
        self._named += named
        if not self._has_manager:
            if units := ", ".join(dict.fromkeys(named)):
                root = self._machine.root.path
                self._machine.warn(f"no service manager runs {root}, so these are not restarted: {units}")
            return
        wanted = [(unit, Cause.TASK) for unit in named]
        for release in releases if self._may_reload else ():
            wanted += [(unit, key) for key in _KEYS for unit in self._units_in(release, key)]
        for unit, cause in wanted:
            self._pending[unit] = min(cause, self._pending.get(unit, cause), key=list(Cause).index)

    def require_units(self, merged: Sequence[ImageSpec], coming: Collection[str]) -> None:
        """The units of the `merged` images and all that are due must be there now, or be among the files `coming`."""
        root = self._machine.root
        wanted = [unit for spec in merged for unit in spec.restart_units]
        # A root that holds no units at all is none that systemd runs.
        if not (wanted or self._named) or not ((present := unit_files(root)) or self._has_manager):
            return
        known = present.union(coming)
        for unit in dict.fromkeys([*wanted, *self._named]):
            if known.isdisjoint(file_names(unit)) and not (self._has_manager and self._is_known(unit)):
                meant = closest(unit, sorted(known))
                raise FleetError(
                    ErrorCode.INVALID_OPTION,
                    f"restart_units names {unit}, but neither the host nor an extension has such a unit",
                    hint=f"Did you mean {' or '.join(meant)}?"
                    if meant
                    else "Correct its name, or take it off the list.",
                )

    def remember(self, journal: Journal) -> None:
        """Called before the first change, so that a run that is killed later leaves its debts on record."""
        if not journal.is_lasting:
            journal.on_undo(self._take_back)
        elif self.due or self._owes_reload:
            journal.add(Restarted({unit: self._pending[unit] for unit in self.due}, self._may_reload))
        self._save()

    def restart_now(self, units: Mapping[str, Cause]) -> list[str]:
        """With a reload before. Returns the failures."""
        self.note_reload()
        self._pending.update(units)
        self._retried.update(units)
        self.reload_manager()
        return list(self.restart_units().values())

    def _take_back(self) -> None:
        """With the old merge back, the units that were restarted for the new one are restarted again."""
        owed_reload, owed = self._before
        self._owes_reload, self._pending = owed_reload or self._has_reloaded, {**owed, **self._tried}
        self._retried = set(self._pending)
        self._save()
        if self._has_reloaded or self._tried:
            self.reload_manager()
            if failures := self.restart_units():
                raise FleetError(ErrorCode.SERVICE_FAILED, f"with the old files too, {'; '.join(failures.values())}")

    def reload_manager(self) -> bool:
        """Returns whether it did."""
        if self._check_mode or not (self._may_reload and (self._owes_reload or self.due)):
            return False
        systemctl(self._machine, "daemon-reload")
        self._owes_reload, self._has_reloaded = False, True
        self._save()
        return True

    def restart_units(self) -> dict[str, str]:
        """Returns why, for each unit that failed."""
        failures = {}
        for unit in () if self._check_mode else self.due:
            self._tried[unit] = self._pending[unit]
            try:
                self._restart(unit)
            except FleetError as error:
                failures[unit] = error.message
            else:
                del self._pending[unit]
                self._save()
        return failures

    def _restart(self, unit: str) -> None:
        machine, cause = self._machine, self._pending[unit]
        # A unit that left with its extension cannot start again, and should not run on.
        if self._show(unit, "LoadState") != "not-found":
            if unit in self._retried:
                # It may have failed so often that systemd refuses to start it.
                with contextlib.suppress(FleetError):
                    systemctl(machine, "reset-failed", "--", unit)
            systemctl(machine, "reload-or-restart" if cause is Cause.RELOAD_OR_RESTART else "restart", "--", unit)
        elif self._show(unit, "ActiveState") not in ("inactive", "failed"):
            systemctl(machine, "stop", "--", unit)

    def _is_known(self, unit: str) -> bool:
        """The manager also has units that no file defines, and those that run on after their file has gone."""
        return self._show(unit, "LoadState") != "not-found" or self._show(unit, "ActiveState") == "active"

    def _show(self, unit: str, name: str) -> str:
        return systemctl(self._machine, "show", "--value", f"--property={name}", "--", unit).strip()

    def _units_in(self, release: Release, key: Cause) -> list[str]:
        names = release.get(key, "").split()
        units = [name for name in names if UNIT_NAME.fullmatch(name) and _UNIT.fullmatch(name)]
        for name in names:
            if name not in units:
                self._machine.warn(f"{name!r} in {key}= of an extension is not the name of a unit, and is skipped")
        return units

    def _read(self) -> tuple[bool, dict[str, Cause]]:
        return (_STORE.read_in(self._machine.root, _PENDING) if self._has_manager else None) or (False, {})

    def _save(self) -> None:
        if self._check_mode or not self._has_manager:
            return
        path = self._machine.root.resolve(_PENDING)
        if self._owes_reload or self._pending:
            _STORE.write(path, {"reload": self._owes_reload, "units": self._pending})
        else:
            durable.remove_file(path)
