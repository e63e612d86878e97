"""The steps that change a host. Each writes its record first or last, so that it can be run again after a kill."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.versions import has_version, same_version
from .._system.boot.menu import BootMenu
from .._system.boot.menu_files import write_menu
from .._system.files import durable
from .._system.files.lock import host_lock
from .._system.files.root import read_file
from .._system.machine import Machine, find_program
from .._system.services import has_manager, systemctl
from .._sysupdate.apply.discovery import make_discovered
from . import extensions, guard
from .activation import menu_changes as boot_trial
from .activation.menu_risks import require_safe_to_boot, wrong_boot
from .health import failed_units, run_checks, units_in_state
from .installation import Engine
from .record import Trial, boot_id, read_record

_LONGEST_LOG = 256 << 10


class TrialSteps:
    def __init__(self, machine: Machine, engine: Engine, params: Mapping[str, Any]) -> None:
        self._machine, self._engine, self._params = machine, engine, params
        self._version: str = params["version"]
        self._reboots: bool = params["activation"] != "refresh"
        self._record = read_record(machine.root, params)
        self._layout = engine.layout(offline=True)

    def commit(self) -> dict[str, Any]:
        """Makes the version the one that the next boot tries or, with no reboot, the one that runs."""
        if self._layout.menu:
            require_safe_to_boot(self._layout.menu)
        trial = self._begin(self._version, self._layout.running, "arming")
        self._record.rejected = self._rejected_but_this()
        self._record.save()
        # Pinned first, so that the new entry is never the default, not even between two steps.
        self._change_menu(lambda menu: boot_trial.pinned(menu, trial))
        try:
            downloaded = self._engine.update("present", self._version)["bytes_downloaded"]
            problems = self._arm(trial) if self._reboots else self._activate(self._version)
        except (FleetError, OSError):
            with contextlib.suppress(FleetError, OSError):
                self._return_to_previous(trial)
                self._save(trial, "closed")
            raise
        self._save(trial, "open")
        return {**self._standing(problems), "guard": trial.guard, "bytes_downloaded": downloaded}

    def verify(self) -> dict[str, Any]:
        trial = self._trial()
        if not self._runs(self._version):
            return self._standing()
        if problem := wrong_boot(self._layout, trial.profile):
            return self._standing([problem])
        if self._reboots and not same_version(self._layout.inventory.claimed, self._version):
            self._machine.warn(f"it runs {self._version}, but its os-release says {self._layout.inventory.claimed}")
        if trial.state in ("arming", "open") and trial.guard and has_manager(self._machine.root):
            timers = guard.ticking_timers(self._machine)
            if not timers:
                self._machine.warn(f"its guard did not start on {self._version}")
            elif self._params["guard_extension"]:
                seconds = self._params["guard_extension"] + self._params["guard_deadline"]
                guard.extend_guard(self._machine, timers, seconds)
        problems = run_checks(self._machine, self._params["checks"], trial)
        if not problems and self._params["confirm"]:
            return self.confirm()
        return self.close() if not problems and self._params["close"] else self._standing(problems)

    def confirm(self) -> dict[str, Any]:
        trial = self._trial()
        if self._runs(self._version):
            guard.stop_guard(self._machine)
            guard.remove_guard(self._machine, trial.guard_files)
            self._change_menu(lambda menu: boot_trial.settled(menu, self._layout, trial, self._version))
            self._save(trial, "closed" if self._params["close"] else "confirmed")
        return self._standing()

    def reject(self) -> dict[str, Any]:
        """Marks the version bad and goes back: at the next boot or, with no reboot, at once."""
        trial = self._begin(self._version, self._params["previous"], "rejected")
        log = self._failed_log(trial)
        if self._reboots and not self._runs(trial.previous):
            self._require_way_back(trial)
        self._record.rejected = [*self._rejected_but_this(), self._version]
        self._record.save()
        problems = self._return_to_previous(trial)
        durable.remove_file(self._record.log_path)
        return {**self._standing(problems), "log": log, "wrong_boot": wrong_boot(self._layout, trial.profile)}

    def close(self) -> dict[str, Any]:
        trial = self._trial()
        if trial.state == "rejected" and self._reboots:
            # systemd may have marked the bad version good after all, on its way down.
            self._return_to_previous(trial)
        self._save(trial, "closed")
        return self._standing()

    def _begin(self, version: str, previous: str | None, state: str) -> Trial:
        """What an unfinished trial noted of the host before it began stays true."""
        trial = self._record.trial
        if (
            not trial
            or trial.state == "closed"
            or not has_version((trial.version, trial.previous), self._layout.running)
        ):
            trial = Trial(
                version, previous, state, boot_id(self._machine.root), guard_files=trial.guard_files if trial else []
            )
            trial.units = units_in_state(self._machine, "active")
            trial.failed_units = failed_units(self._machine)
            trial.parts = self._layout.parts_of(previous)
            if menu := self._layout.menu:
                trial.default, trial.preferred = menu.choices.default, menu.choices.preferred
                trial.profile = menu.running_profile
        elif not same_version(trial.version, version):
            trial.version, trial.previous, trial.parts = version, previous, self._layout.parts_of(previous)
        if state == "arming":
            trial.boot_id = boot_id(self._machine.root)
        trial.state = state
        self._record.trial = trial
        return trial

    def _arm(self, trial: Trial) -> list[str]:
        machine = self._machine
        self._layout = self._engine.layout(offline=True)
        menu = self._layout.menu
        extensions.note_before_boot(machine, trial)
        guard.remove_guard(machine, trial.guard_files)
        durable.remove_file(self._record.log_path)
        trial.guard = guard.choose_guard(
            machine, self._params["guard"], menu.booted_entry if menu else None, self._layout
        )[0]
        if trial.guard:
            trial.guard_files = guard.guard_files(
                machine, trial.guard, menu.entry_of(trial.version, trial.profile) if menu else None
            )
            self._record.save()
            previous = (
                menu.entry_of(trial.previous) if menu and trial.previous and menu.entries_of(trial.previous) else None
            )
            guard.install_guard(
                machine, trial.guard_files, previous, self._params["guard_deadline"], self._record.log_path
            )
        self._steer_discovery(trial.version)
        self._change_menu(lambda menu: boot_trial.armed(menu, self._layout, trial))
        return []

    def _activate(self, version: str | None) -> list[str]:
        """Returns what went wrong, which counts as a failed health check."""
        self._layout = self._engine.layout(offline=True)
        try:
            skipped = extensions.refresh(
                self._machine, self._params["refresh"], self._params["lock_timeout"], self._layout
            )
            if units := self._params["restart_units"]:
                if not has_manager(self._machine.root):
                    return [f"{self._machine.root.path} has no service manager to restart units"]
                # A unit that failed too often on the bad version would refuse to start on the good one.
                with contextlib.suppress(FleetError):
                    systemctl(self._machine, "reset-failed", "--", *units)
                systemctl(self._machine, "restart", "--", *units)
        except FleetError as error:
            return [str(error)]
        return [f"with {version}, the extension {text}" for text in skipped]

    def _return_to_previous(self, trial: Trial) -> list[str]:
        version, previous = trial.version, trial.previous
        if self._reboots:
            if previous:
                self._steer_discovery(previous)
                self._change_menu(lambda menu: boot_trial.rejected(menu, self._layout, trial, previous))
            guard.remove_guard(self._machine, trial.guard_files)
            if previous and self._layout.has_links:
                self._try_update("present", previous)
            return []
        if previous:
            self._try_update("present", previous)
        # Where no link points at a version the newest one counts, and the next update would evict the good one.
        self._try_update("absent", version)
        return self._activate(previous)

    def _try_update(self, state: str, version: str) -> None:
        """The way back goes on whatever fails here. Which version then runs is checked afterwards."""
        try:
            self._engine.update(state, version)
        except (FleetError, OSError) as error:
            self._machine.warn(f"{version} could not be made {state}: {error}")

    def _failed_log(self, trial: Trial) -> str:
        """From the guard if it ended the boot, else from the journal."""
        machine, journalctl = self._machine, find_program("journalctl")
        log = read_file(self._record.log_path, limit=64 * _LONGEST_LOG)
        if self._params["log_command"]:
            log = machine.run(["/bin/sh", "-c", f"exec 2>&1\n{self._params['log_command']}"]).stdout
        elif not log and journalctl and has_manager(machine.root):
            boot = "0" if self._runs(trial.version) else "-1"
            last_line = machine.run([journalctl, f"--boot={boot}", "--lines=1", "--output=json"]).stdout
            # A version that never got as far as the journal leaves the good boot before it as the last one.
            if boot == "0" or str(trial.boot_id).replace("-", "").encode() not in last_line:
                log = machine.run([journalctl, f"--boot={boot}", "--lines=2000", "--no-pager"]).stdout
        return (log or b"")[-_LONGEST_LOG:].decode(errors="replace")

    def _require_way_back(self, trial: Trial) -> None:
        if lost := [name for name in trial.parts if name not in self._layout.parts_of(trial.previous)]:
            cause = f"{trial.previous} is no longer whole: nothing of it is left in {', '.join(lost)}"
            raise FleetError(ErrorCode.NO_FALLBACK, cause, hint="A rollout with rollout_version can fetch it again.")

    def _change_menu(self, change: Callable[[BootMenu], BootMenu]) -> None:
        if self._layout.menu and self._layout.entry_holdings:
            with host_lock(self._machine.root, self._params["lock_timeout"]):
                self._layout = self._engine.layout(offline=True)
                if menu := self._layout.menu:
                    write_menu(self._machine.root, menu, change(menu))

    def _steer_discovery(self, version: str) -> None:
        if self._layout.discovers:
            timeout = self._params["lock_timeout"]
            with host_lock(self._machine.root, timeout):
                make_discovered(self._engine.layout(offline=True).inventory, version, lock_timeout=timeout)

    def _runs(self, version: str | None) -> bool:
        return same_version(self._layout.running, version)

    def _rejected_but_this(self) -> list[str]:
        return [version for version in self._record.rejected if not same_version(version, self._version)]

    def _trial(self) -> Trial:
        if not self._record.trial:
            raise FleetError(
                ErrorCode.INVALID_RECORD, f"{self._record.path} is gone: the two versions do not share its place"
            )
        return self._record.trial

    def _save(self, trial: Trial, state: str) -> None:
        trial.state = state
        self._record.save()

    def _standing(self, problems: list[str] | None = None) -> dict[str, Any]:
        return {"running": self._layout.running, "boot_id": boot_id(self._machine.root), "problems": problems or []}
