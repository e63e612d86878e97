"""Reloads the service manager and restarts the units that depend on extensions. Each is owed until it succeeds."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterable, Mapping, Sequence

from ..._errors import FleetError
from ..._formats.text import parse_boolean
from ..._system.files import durable
from ..._system.machine import Machine
from ..._system.services import has_manager, systemctl
from ..._values import Word
from ..definitions.image_specs import UNIT_NAME, ImageSpec
from ..definitions.kinds import Kind

# A boot starts every unit afresh, so the list need not outlast one.
_PENDING = "/run/imagefleet-restarts.json"
_FORMAT = 1
_UNIT = re.compile(r".*[^@]\.(service|socket|target|device|mount|automount|swap|timer|path|slice|scope)")

Release = Mapping[str, str]


class Cause(Word):
    """Who wants a restart: one of these keys in an extension's release file, or a task. The first counts most."""

    RESTART = "EXTENSION_RESTART_UNITS"
    TASK = "task"
    RELOAD_OR_RESTART = "EXTENSION_RELOAD_OR_RESTART_UNITS"


_KEYS = (Cause.RESTART, Cause.RELOAD_OR_RESTART)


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
            self._save()

    def note_units(self, kind: Kind, changed: Sequence[str], releases: Iterable[Release] = ()) -> None:
        """Called before the mounts change. `releases` are the old and new release data of the `changed` extensions."""
        specs = [spec for spec in self._specs if spec.kind is kind and spec.name in changed]
        named = [*(self._common if changed else ()), *(unit for spec in specs for unit in spec.restart_units)]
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
        self._save()

    def reload_manager(self) -> bool:
        """Returns whether it did."""
        if self._check_mode or not (self._may_reload and (self._owes_reload or self.due)):
            return False
        systemctl(self._machine, "daemon-reload")
        self._owes_reload = False
        self._save()
        return True

    def restart_units(self) -> dict[str, str]:
        """Returns why, for each unit that failed."""
        failures = {}
        for unit in () if self._check_mode else self.due:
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
        elif cause is Cause.TASK:
            machine.warn(f"{unit} was not restarted, because there is no such unit")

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
        with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
            document = json.loads(self._machine.root.read(_PENDING) or b"")
            if self._has_manager and document["format"] == _FORMAT:
                return bool(document["reload"]), {unit: Cause(cause) for unit, cause in document["units"].items()}
        return False, {}

    def _save(self) -> None:
        if self._check_mode:
            return
        path = self._machine.root.resolve(_PENDING)
        if self._owes_reload or self._pending:
            document = {"format": _FORMAT, "reload": self._owes_reload, "units": self._pending}
            durable.write_file(path, json.dumps(document).encode())
        else:
            durable.remove_file(path)
