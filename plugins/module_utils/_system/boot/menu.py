"""The boot menu as a value. Each change gives a new menu, which `menu_files.write_menu` puts into effect."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from ..._errors import ErrorCode, FleetError
from ..._formats.boot.entries import BootEntry, EntryStatus, Profile, parse_entry_name
from ..._formats.boot.order import (
    Choices,
    Loader,
    is_written_for,
    listed_choice,
    listed_order,
    loader_choice,
    pattern_for,
)
from ..._formats.versions import same_version


@dataclass(frozen=True)
class BootMenu:
    """`entries` are in the order of bootctl. `has_variables` says that the loader's EFI variables can be set.

    `selected` is the ID that the loader started, and `started_profile` the number that the kernel's stub was given.
    `running_version` and `image` are those of the running system.
    """

    entries: tuple[BootEntry, ...]
    loader: Loader
    has_variables: bool
    choices: Choices
    last_booted: str | None
    selected: str | None
    started_profile: int | None
    running_version: str | None
    image: str

    @property
    def next_entry(self) -> BootEntry | None:
        """Where no release of systemd-boot has named itself, this is what bootctl would say."""
        listed, started = self._next_entries()
        return started if self.loader.release else listed

    @property
    def default_entry(self) -> BootEntry | None:
        return self.asking(one_shot=None).next_entry

    @property
    def selected_entry(self) -> BootEntry | None:
        """The entry that the boot loader started, if it says so and the file is still there."""
        file_name, profile = (self.selected or "").partition("@")[::2]
        name = parse_entry_name(file_name)
        found = [entry for entry in self.entries if name and entry.name.id.lower() == name.id.lower()]
        # The stub knows better: a loader may give several profiles one ID.
        by_stub = (entry for entry in found if entry.profile.number == self.started_profile)
        by_name = (entry for entry in found if str(entry.profile).lower() == profile.lower())
        return next(by_stub, None) or next(by_name, None) or min(found, key=_profile_number, default=None)

    @property
    def booted_entry(self) -> BootEntry | None:
        found = self.entries_of(self.running_version)
        by_stub = (entry for entry in found if entry.profile.number == self.started_profile)
        return self.selected_entry or next(by_stub, None) or min(found, key=_profile_number, default=None)

    @property
    def running_profile(self) -> Profile:
        booted = self.booted_entry
        return booted.profile if booted else Profile(self.started_profile or 0)

    def entries_of(self, version: str | None) -> list[BootEntry]:
        """A transfer's word comes first. Then what an entry says of itself, and the running image before others."""
        if not version:
            return []
        if installed := [entry for entry in self.entries if same_version(entry.installed_as, version)]:
            return installed
        others = [entry for entry in self.entries if not entry.installed_as]
        found = [entry for entry in others if same_version(entry.version, version) or entry.is_named_for(version)]
        found = [entry for entry in found if entry.sort_key == self.image] or found
        named = [entry for entry in found if entry.is_named_for(version)]
        stated = [entry for entry in found if same_version(entry.version, version)]
        return [entry for entry in stated if entry in named] or stated or found

    def entry_of(self, version: str, profile: Profile | None = None) -> BootEntry:
        """In `profile`, which is by default the running one."""
        found, booted = self.entries_of(version), self.booted_entry
        found = [entry for entry in found if booted and entry.transfer == booted.transfer] or found
        names = ", ".join(dict.fromkeys(str(entry.name) for entry in found or self.entries)) or "none"
        if not found:
            raise FleetError(ErrorCode.NO_BOOT_ENTRY, f"no boot entry has version {version}; the entries are: {names}")
        if len({entry.path for entry in found}) > 1:
            raise FleetError(
                ErrorCode.AMBIGUOUS_BOOT_ENTRY,
                f"several boot entries have version {version}: {names}",
                hint="Name one entry.",
            )
        return in_profile(found, profile or self.running_profile)

    def starts(self, entry: BootEntry) -> bool:
        """Whether both the boot loader and bootctl take `entry` for the next one."""
        return all(map(entry.is_same, self._next_entries()))

    def defaults_to(self, entry: BootEntry) -> bool:
        return self.asking(one_shot=None).starts(entry)

    def is_in_running_profile(self, entry: BootEntry) -> bool:
        profiles = [one.profile for one in self.entries if one.path == entry.path]
        return entry.type == 1 or self.running_profile.counterpart(profiles) == entry.profile

    def require_systemd_boot(self, *, hint: str) -> None:
        if self.loader.is_foreign:
            cause = f"the host was started by {self.loader.name}, and only systemd-boot's menu can be changed"
            raise FleetError(ErrorCode.UNKNOWN_BOOT_LOADER, cause, hint=hint)

    def can_count(self, entry: BootEntry) -> bool:
        return not (entry.has_profiles and self.loader.confuses_counted_profiles)

    def asking(self, **patterns: str | None) -> BootMenu:
        return replace(self, choices=replace(self.choices, **patterns))

    def with_entries(self, entries: Iterable[BootEntry]) -> BootMenu:
        return replace(self, entries=tuple(listed_order(entries, self.loader)))

    def counted(self, entry: BootEntry, tries_left: int | None, tries_done: int = 0) -> BootMenu:
        name = entry.name.counted(tries_left, tries_done)
        return self.with_entries(replace(one, name=name) if one.path == entry.path else one for one in self.entries)

    def marked_good(self, entry: BootEntry) -> BootMenu:
        # A pattern that spelt out the counter would lose sight of the entry.
        menu = self.counted(entry, None)
        pins = {name: menu.pattern_of(pinned) for name, pinned in self._pins_on(entry, "default", "preferred")}
        return menu.asking(**pins) if entry.name.counter else self

    def marked_bad(self, entry: BootEntry) -> BootMenu:
        # The boot loader starts an entry that a variable asks for, even one with no tries left.
        menu = self if entry.name.status is EntryStatus.BAD else self.counted(entry, 0, entry.name.tries_done)
        return menu.asking(**dict.fromkeys(dict(self._pins_on(entry, "default", "preferred", "one_shot"))))

    def with_default(self, entry: BootEntry) -> BootMenu:
        return self.with_default_pattern(self.pattern_of(entry), entry)

    def with_default_pattern(self, pattern: str, entry: BootEntry) -> BootMenu:
        """A preferred entry outranks the default, so it has to give way where it is another than `entry`."""
        if self.has_variables:
            menus = [self.asking(default=pattern, preferred=value) for value in (self.choices.preferred, None, pattern)]
        else:
            values = (self.choices.configured_preferred, None)
            menus = [self.asking(configured_default=pattern, configured_preferred=value) for value in values]
        return next((menu for menu in menus if menu.defaults_to(entry)), menus[0])

    def with_next(self, entry: BootEntry) -> BootMenu:
        if not self.has_variables:
            raise FleetError(
                ErrorCode.NO_EFI_VARIABLES,
                "the next boot entry is an EFI variable of systemd-boot, and this host cannot set one",
                hint="Boot through systemd-boot with efivarfs writable, or set the default entry instead.",
            )
        return self.asking(one_shot=self.pattern_of(entry))

    def pattern_of(self, entry: BootEntry) -> str:
        return pattern_for(next(filter(entry.is_same, self.entries)), self.entries)

    def _next_entries(self) -> tuple[BootEntry | None, BootEntry | None]:
        return (
            listed_choice(self.entries, self.loader, self.choices, self.selected or self.last_booted),
            loader_choice(self.entries, self.loader, self.choices, self.last_booted),
        )

    def _pins_on(self, entry: BootEntry, *variables: str) -> Iterator[tuple[str, BootEntry]]:
        """The variables that name the file of `entry` alone, each with the profile that it asks for."""
        profiles = [one for one in self.entries if one.path == entry.path]
        for variable in variables if self.has_variables else ():
            pattern = vars(self.choices)[variable]
            if pattern and is_written_for(pattern, entry):
                asked = Choices(default=f"*@{pattern.partition('@')[2]}")
                yield variable, listed_choice(profiles, self.loader, asked, None) or entry


def in_profile(entries: list[BootEntry], profile: Profile) -> BootEntry:
    """Of the entries that one file makes. A type 1 entry fixes its profile itself."""
    counterpart = profile.counterpart([entry.profile for entry in entries])
    for entry in entries:
        if entry.type == 1 or entry.profile == counterpart:
            return entry
    profiles = ", ".join(str(entry.profile) for entry in entries)
    raise FleetError(
        ErrorCode.NO_BOOT_PROFILE,
        f"{entries[0].name.id} has no profile {profile}, which is the one that the host runs; it has {profiles}",
        hint="Build the version with that profile, or boot the host into another one first.",
    )


def _profile_number(entry: BootEntry) -> int:
    return entry.profile.number
