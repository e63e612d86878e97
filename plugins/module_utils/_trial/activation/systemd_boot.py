"""A trial through the menu of systemd-boot."""

from __future__ import annotations

from collections.abc import Callable

from ..._formats.boot.entries import BootEntry, EntryStatus
from ..._system.boot.menu import BootMenu
from ..._system.boot.menu_files import read_menu, write_menu
from ..._system.files.lock import host_lock
from ..._system.rollout_record import Trial
from ..._sysupdate.apply.discovery import make_discovered
from ..installation import read_installation
from . import menu_changes, menu_risks
from .reboot import Reboot


class SystemdBoot(Reboot):
    _menu: BootMenu

    def read(self, *, offline: bool = True) -> None:
        super().read(offline=offline)
        self._menu = self.installation.installed.menu or read_menu(self._machine)

    def bad_versions(self) -> list[str]:
        return [
            version
            for version in self.installation.versions
            if any(entry.name.status is EntryStatus.BAD for entry in self._menu.entries_of(version))
        ]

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

    def require_entry(self, version: str) -> None:
        self._menu.entry_of(version)

    def against_fallback(self) -> str:
        cause = menu_risks.against_fallback(self._menu, self.installation, self.running)
        if not cause and not self._menu.has_variables:
            self._machine.warn("with no EFI variables, only a guard keeps systemd from marking the new version good")
        return cause

    def note_before(self, trial: Trial) -> None:
        trial.default, trial.preferred = self._menu.choices.default, self._menu.choices.preferred
        trial.profile = self._menu.running_profile

    def hold_previous(self, trial: Trial) -> None:
        self._change_menu(lambda menu: menu_changes.pinned(menu, trial))

    def wrong_boot(self, trial: Trial) -> str:
        return menu_risks.wrong_boot(self._menu, self.running, trial.profile)

    def confirm(self, trial: Trial, version: str) -> None:
        self._change_menu(lambda menu: menu_changes.settled(menu, self.installation, trial, version))

    def stay(self, trial: Trial) -> None:
        self._steer_discovery(trial.version)
        super().stay(trial)

    def _boot_once(self, trial: Trial) -> None:
        self._steer_discovery(trial.version)
        self._change_menu(lambda menu: menu_changes.armed(menu, self.installation, trial))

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
            with host_lock(self._machine.root, self._options.lock_timeout):
                self.read()
                write_menu(self._machine.root, self._menu, change(self._menu))

    def _steer_discovery(self, version: str) -> None:
        """For a host whose kernel mounts the newest partitions, and not its own."""
        if any(entry.discovers for entry in self._menu.entries if not entry.profile.number):
            timeout = self._options.lock_timeout
            with host_lock(self._machine.root, timeout):
                installed = read_installation(self._machine, self._options.selection, offline=True).installed
                make_discovered(installed, version, lock_timeout=timeout)
