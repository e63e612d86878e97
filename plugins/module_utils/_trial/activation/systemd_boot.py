"""A trial through the menu of systemd-boot."""

from __future__ import annotations

from collections.abc import Callable

from ..._formats.boot.entries import BootEntry, EntryStatus
from ..._formats.versions import compare_versions, newest_version
from ..._system.boot.menu import BootMenu
from ..._system.boot.menu_files import read_menu, write_menu
from ..._system.files.lock import host_lock
from ..._system.rollout_record import GuardKind, Record, Trial, TrialState
from ..._sysupdate.apply.discovery import make_discovered
from ..installation import read_installation
from . import guard, menu_changes, menu_risks
from .reboot import Reboot


class SystemdBoot(Reboot):
    _menu: BootMenu

    def read(self) -> None:
        super().read()
        self._menu = self.installation.installed.menu or read_menu(self._machine)

    @property
    def next_version(self) -> str | None:
        return self.installation.installed.next_version()

    def bad_versions(self) -> list[str]:
        return [
            version
            for version in self.installation.versions
            if any(entry.name.status is EntryStatus.BAD for entry in self._menu.entries_of(version))
        ]

    def wrong_boot(self, trial: Trial) -> str:
        return menu_risks.wrong_boot(self._menu, self.running, trial.profile)

    def did_not_boot(self, trial: Trial, record: Record) -> bool:
        """A reboot that passes the loader by leaves the one try unspent. A boot that succeeds loses its counter."""
        menu, entries = self._menu, self._menu.entries_of(trial.version)
        if not entries or self.runs(trial.version) or (menu.has_variables and menu.choices.one_shot):
            return False
        was_counted = self.installation.counts_boots and menu.can_count(entries[0])
        return entries[0].name.status is EntryStatus.BAD if was_counted else menu.has_variables

    def lost_trial(self, boot_id: str | None) -> Trial | None:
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
        for kind, entry in ((GuardKind.ETC, None), *((GuardKind.CREDENTIALS, entry) for entry in images)):
            trial.guard_files += filter(self._machine.root.has, guard.guard_files(self._machine, kind, entry))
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
        trial.default, trial.preferred = self._menu.choices.default, self._menu.choices.preferred
        trial.profile = self._menu.running_profile

    def hold_previous(self, trial: Trial) -> None:
        self._change_menu(lambda menu: menu_changes.pinned(menu, trial))

    def stay(self, trial: Trial) -> None:
        self._steer_discovery(trial.version)
        super().stay(trial)

    def _against_fallback(self) -> str:
        cause = menu_risks.against_fallback(self._menu, self.installation, self.running)
        if not cause and not self._menu.has_variables:
            self._machine.warn("with no EFI variables, only a guard keeps systemd from marking the new version good")
        return cause

    def _boot_once(self, trial: Trial) -> None:
        self._steer_discovery(trial.version)
        self._change_menu(lambda menu: menu_changes.armed(menu, self.installation, trial))

    def _boot_always(self, trial: Trial) -> None:
        self._change_menu(lambda menu: menu_changes.settled(menu, self.installation, trial, trial.version))

    def _boot_previous(self, trial: Trial, previous: str) -> None:
        self._steer_discovery(previous)
        self._change_menu(lambda menu: menu_changes.rejected(menu, self.installation, trial, previous))

    def _booted_entry(self) -> BootEntry | None:
        return self._menu.booted_entry

    def _new_entry(self, trial: Trial) -> BootEntry | None:
        return self._menu.entry_of(trial.version, trial.profile)

    def _previous_entry(self, trial: Trial) -> BootEntry | None:
        previous = trial.previous
        return self._menu.entry_of(previous) if previous and self._menu.entries_of(previous) else None

    def _change_menu(self, change: Callable[[BootMenu], BootMenu]) -> None:
        if self.installation.entry_targets:
            with host_lock(self._machine.root, self._request.lock_timeout):
                self.read()
                write_menu(self._machine.root, self._menu, change(self._menu))

    def _steer_discovery(self, version: str) -> None:
        """For a host whose kernel mounts the newest partitions, and not its own."""
        if any(entry.discovers for entry in self._menu.entries if not entry.profile.number):
            timeout = self._request.lock_timeout
            with host_lock(self._machine.root, timeout):
                installed = read_installation(self._machine, self._selection).installed
                make_discovered(installed, version, lock_timeout=timeout)
