"""A loader that is steered through two variables: it boots the first by default, and clears the second and boots it."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import has_version, same_version
from ..files.trees import sync_file_system
from ..machine import Machine
from .interface import Boot, BootLoader, Switch, Versions

Changes = Mapping[str, "str | None"]


@dataclass(frozen=True)
class Entries:
    """The values of the two variables."""

    default: str | None
    once: str | None

    @property
    def next(self) -> str | None:
        return self.once or self.default


class EnvironmentLoader(BootLoader):
    def __init__(self, machine: Machine) -> None:
        super().__init__(machine)
        if not machine.boot_loader:
            raise FleetError(ErrorCode.INVALID_OPTION, "this boot loader needs the option boot_loader")
        self.options = machine.boot_loader

    @abstractmethod
    def _variables(self) -> Mapping[str, str]:
        """Raises if the environment is missing or damaged."""

    @abstractmethod
    def _change(self, changes: Changes, *, check_mode: bool) -> None:
        """In their order, if not at once. None removes a variable. It raises before any write if there is no room."""

    @abstractmethod
    def against_clearing(self) -> str:
        """Why the loader cannot write its environment on this host, if it cannot."""

    @abstractmethod
    def against_script(self) -> str:
        """Why its script does not seem to keep the contract, as far as that can be seen from here."""

    @abstractmethod
    def _files(self) -> Sequence[str]:
        """The regular files that hold the environment."""

    def entries(self) -> Entries:
        found = self._variables()
        return Entries(found.get(self.options.default_variable) or None, found.get(self.options.next_variable) or None)

    def write(self, wanted: Entries, *, check_mode: bool = False) -> None:
        """The default comes first, so that no try is ever without its way back."""
        options, found = self.options, self.entries()
        pairs = (
            (options.default_variable, found.default, wanted.default),
            (options.next_variable, found.once, wanted.once),
        )
        if changes := {name: new for name, old, new in pairs if new != old}:
            if any(changes.values()) and not check_mode:
                self._show_to_loader(self._machine.root.resolve("/boot"))
            self._change(changes, check_mode=check_mode)
            if not check_mode and (found := self.entries()) != wanted:
                cause = f"after a write, the environment of {options.type} has {found.next} to boot, not {wanted.next}"
                raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, cause)

    def entry_of(self, versions: Versions, version: str | None) -> str:
        """Only a whole version ever gets into the environment."""
        for whole in versions.whole:
            if same_version(whole, version):
                return self.options.entry_of(whole)
        cause = f"version {version} is not installed whole; these are: {', '.join(versions.whole) or 'none'}"
        raise FleetError(ErrorCode.NO_BOOT_ENTRY, cause)

    def read(self, versions: Versions) -> Boot:
        entries = self.entries()
        default, following = (self.options.version_of(entry or "") for entry in (entries.default, entries.next))
        return Boot(
            default=default if versions.has_entries else None,
            next=following if versions.has_entries else None,
            spent=[
                one for one in versions.whole if versions.has_entries and not has_version((default, following), one)
            ],
            bad=(),
            no_fallback=self._against_fallback(versions, entries),
            files=self._files(),
            saved={},
        )

    def pin(self, versions: Versions, switch: Switch) -> None:
        if versions.has_entries:
            self.write(self._pinned(versions, switch))

    def try_once(self, versions: Versions, switch: Switch) -> None:
        if versions.has_entries:
            self.write(replace(self._pinned(versions, switch), once=self.entry_of(versions, switch.version)))

    def settle(self, versions: Versions, switch: Switch) -> None:
        if versions.has_entries:
            # This makes room for a longer name.
            self.write(replace(self.entries(), once=None))
            self.write(Entries(self.entry_of(versions, switch.version), None))

    def restore(self, versions: Versions, switch: Switch) -> None:
        if versions.has_entries:
            self.write(replace(self.entries(), once=None))
            self.pin(versions, switch)

    def _pinned(self, versions: Versions, switch: Switch) -> Entries:
        """Only where the operator tolerates having no way back is the previous version not whole."""
        if has_version(versions.whole, switch.previous):
            return Entries(self.entry_of(versions, switch.previous), None)
        return replace(self.entries(), once=None)

    def _against_fallback(self, versions: Versions, entries: Entries) -> str:
        options = self.options
        if not versions.has_entries:
            return "no transfer installs a kernel or a partition of the OS; set rollout_reboot: false"
        if not has_version(versions.whole, versions.running):
            return f"the running version {versions.running} is not installed whole"
        if entries.default and not options.version_of(entries.default):
            return (
                f"{options.default_variable} is {entries.default}, which does not match the entry {options.entry}, so "
                f"{options.type} may know no such entries; put the pattern right, or set a default with sysupdate_boot"
            )
        try:
            # The next version's name may be a little longer.
            entry = self.entry_of(versions, versions.running)
            self._change({options.default_variable: entry, options.next_variable: f"{entry}.1"}, check_mode=True)
        except FleetError as error:
            return error.message
        return self.against_clearing() or self.against_script()

    def _is_on_own_disk(self, path: str) -> bool:
        """A root that is only a directory says nothing of the disk that it will boot from."""
        root = self._machine.root
        return root.is_live or os.stat(path).st_dev != os.stat(os.path.dirname(root.path)).st_dev

    def _show_to_loader(self, directory: str) -> None:
        """After fsync a new name may be only in the file system's journal, which boot loaders do not read."""
        if os.path.isdir(directory) and self._is_on_own_disk(directory):
            sync_file_system(directory)
