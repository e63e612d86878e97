"""What a trial through systemd-boot has beyond any loader: profiles, a guard of credentials, and discovery."""

from __future__ import annotations

from ..._formats.boot.entries import BootEntry
from ..._formats.versions import compare_versions, newest_version
from ..._system.boot.menu import BootMenu
from ..._system.boot.menu_files import read_menu
from ..._system.files.lock import host_lock
from ..._system.rollout_record import GuardKind, Trial, TrialState
from ..._sysupdate.apply.discovery import make_discovered
from ..installation import read_installation
from . import guard, menu_risks
from .through_loader import ThroughLoader


class ThroughMenu(ThroughLoader):
    _menu: BootMenu

    def read(self) -> None:
        super().read()
        self._menu = self.installation.installed.menu or read_menu(self._machine)

    def wrong_boot(self, trial: Trial) -> str:
        return menu_risks.wrong_boot(self._menu, self.running, trial.profile)

    def _lost_trial(self, boot_id: str | None) -> Trial | None:
        """A trial leaves another version than the running one to boot next, or the running one pinned."""
        menu, running, upcoming = self._menu, self.running, self.next_version
        default = menu.default_entry.installed_as if menu.default_entry else None
        newest = newest_version(self.installation.installed.whole_versions())
        if not (running and default and upcoming and newest):
            return None
        if not self.runs(default) and (menu.choices.default or compare_versions(default, running) < 0):
            trial = Trial(running, default, TrialState.OPEN, "lost")
        elif not self.runs(upcoming):
            trial = Trial(upcoming, running, TrialState.ARMING, boot_id)
        elif not self.runs(newest) and (menu.choices.default or newest in self.bad_versions()):
            trial = Trial(newest, running, TrialState.OPEN, "lost")
        else:
            return None
        trial.profile = menu.running_profile
        images = [entry for entry in menu.entries_of(trial.version) if entry.image][:1]
        for entry in images:
            files = guard.guard_files(self._machine, GuardKind.CREDENTIALS, entry)
            trial.guard_files += filter(self._machine.root.has, files)
        return trial

    def warn_of_surprises(self) -> None:
        menu, default = self._menu, self._menu.default_entry
        if default and not menu.is_in_running_profile(default):
            self._machine.warn(
                f"it runs the profile {menu.running_profile}, which a rollout keeps; its default is {default.id}"
            )

    def require_safe(self) -> None:
        menu_risks.require_safe_to_boot(self._menu)

    def require_startable(self, version: str) -> None:
        menu_risks.require_running_profile(self._menu, self.installation, version)
        super().require_startable(version)

    def require_entry(self, version: str) -> None:
        self._menu.entry_of(version)

    def note_before(self, trial: Trial) -> None:
        super().note_before(trial)
        trial.profile = self._menu.running_profile

    def stay(self, trial: Trial) -> None:
        self._steer_discovery(trial.version)
        super().stay(trial)

    def _against_fallback(self) -> str:
        cause = self._boot.no_fallback
        if not cause and not self._menu.has_variables:
            self._machine.warn("with no EFI variables, only a guard keeps systemd from marking the new version good")
        return cause

    def _boot_once(self, trial: Trial) -> None:
        self._steer_discovery(trial.version)
        super()._boot_once(trial)

    def _boot_previous(self, trial: Trial, previous: str) -> None:
        self._steer_discovery(previous)
        super()._boot_previous(trial, previous)

    def _booted_entry(self) -> BootEntry | None:
        return self._menu.booted_entry

    def _new_entry(self, trial: Trial) -> BootEntry | None:
        return self._menu.entry_of(trial.version, trial.profile)

    def _previous_entry(self, trial: Trial) -> BootEntry | None:
        previous = trial.previous
        return self._menu.entry_of(previous) if previous and self._menu.entries_of(previous) else None

    def _steer_discovery(self, version: str) -> None:
        """For a host whose kernel mounts the newest partitions, and not its own."""
        if any(entry.discovers for entry in self._menu.entries if not entry.profile.number):
            timeout = self._request.lock_timeout
            with host_lock(self._machine.root, timeout):
                installed = read_installation(self._machine, self._selection).installed
                make_discovered(installed, version, lock_timeout=timeout)
