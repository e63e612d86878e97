"""What sysupdate_boot does: one change to the boot menu, and a description of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.boot.entries import BootEntry, EntryStatus, Profile
from .._formats.boot.order import names_file
from .._formats.versions import version_from_yaml
from .._system.boot.menu import BootMenu, in_profile
from .._system.boot.menu_files import final_path, read_menu, write_menu
from .._system.files.lock import DEFAULT_LOCK_TIMEOUT, host_lock
from .._system.machine import Machine
from .._values import Word, typed


class BootState(Word):
    GOOD = "good"
    BAD = "bad"
    TRIAL = "trial"
    DEFAULT = "default"
    NEXT = "next"
    AUTOMATIC = "automatic"


@dataclass(frozen=True)
class BootOptions:
    state: BootState | None = None
    version: str | None = None
    entry: str | None = None
    tries: int = 3
    lock_timeout: float = DEFAULT_LOCK_TIMEOUT

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> BootOptions:
        state = BootState(params["state"]) if params.get("state") else None
        is_used = params.get("version") is not None and state not in (None, BootState.AUTOMATIC)
        version = version_from_yaml(params["version"], "version") if is_used else None
        return typed(cls, params, state=state, version=version)


@dataclass(frozen=True)
class EntryReport:
    id: str
    path: str | None
    type: int | None
    title: str | None
    version: str | None
    profile: int
    status: str
    tries_left: int | None
    tries_done: int | None
    default: bool
    next: bool
    booted: bool


@dataclass(frozen=True)
class BootResult:
    changed: bool
    entries: list[EntryReport]
    default_entry: str | None
    next_entry: str | None
    booted_entry: str | None
    efi_variables: bool
    boot_loader: str | None
    diff: dict[str, str]


def set_boot_state(machine: Machine, options: BootOptions, *, check_mode: bool) -> BootResult:
    state = options.state
    with host_lock(machine.root, options.lock_timeout, check_mode=check_mode or not state):
        before = read_menu(machine)
        after = _plan(before, state, options) if state else before
        if not check_mode:
            write_menu(machine.root, before, after)
    following = after.next_entry
    if state and following and following.name.status is EntryStatus.BAD:
        machine.warn(f"{following.name} boots next, although it is marked bad")
    elif state and following and not after.is_in_running_profile(following) and not options.entry:
        machine.warn(f"the next boot starts {following.id}, and the host runs the profile {after.running_profile}")
    default, booted = after.default_entry, after.booted_entry
    return BootResult(
        changed=after != before,
        entries=[_report(machine, one, one == default, one == following, one == booted) for one in after.entries],
        default_entry=default.id if default else None,
        next_entry=following.id if following else None,
        booted_entry=booted.id if booted else None,
        efi_variables=after.has_variables,
        boot_loader=after.loader.name,
        diff={"before": _listing(before), "after": _listing(after)},
    )


def _plan(menu: BootMenu, state: BootState, options: BootOptions) -> BootMenu:
    if state in (BootState.AUTOMATIC, BootState.DEFAULT, BootState.NEXT):
        menu.require_systemd_boot(hint="For GRUB or U-Boot, set boot_loader.")
    if state is BootState.AUTOMATIC:
        if menu.has_variables:
            return menu.asking(default=None, preferred=None, one_shot=None)
        return menu.asking(configured_default=None, configured_preferred=None)
    entry = _chosen_entry(menu, options, any_profile=state not in (BootState.DEFAULT, BootState.NEXT))
    if state is BootState.GOOD:
        return menu.marked_good(entry)
    if state is BootState.BAD:
        after = menu.marked_bad(entry)
    elif state is BootState.DEFAULT:
        after = menu.with_default(entry)
    elif state is BootState.NEXT:
        after = menu.with_next(entry)
    elif 0 < options.tries < 1000:
        after = menu.counted(entry, options.tries, 0)
    else:
        raise FleetError(ErrorCode.INVALID_OPTION, f"tries is {options.tries}", hint="Give a number from 1 to 999.")
    would_start = state is not BootState.BAD or any(
        one and one.path == entry.path for one in (after.next_entry, after.default_entry)
    )
    if would_start and not menu.can_count(entry) and (entry.name.counter or state in (BootState.BAD, BootState.TRIAL)):
        raise FleetError(
            ErrorCode.NO_BOOT_PROFILE,
            f"with a boot counter in the name of {entry.name.id}, {menu.loader.name or 'systemd-boot before 262'} "
            "would start the wrong one of its profiles",
            hint="Leave it without a counter (state: good), and use state: next to try it once.",
        )
    if state is BootState.BAD:
        _require_better_entry(menu, after, entry)
    return after


def _require_better_entry(before: BootMenu, after: BootMenu, marked: BootEntry) -> None:
    """The boot loader starts an entry with no tries left if it is asked for, or if there is no other."""
    for was, starts in ((before.next_entry, after.next_entry), (before.default_entry, after.default_entry)):
        if starts and starts.name.status is EntryStatus.BAD and (starts.path == marked.path or not starts.is_same(was)):
            asking = [f"{key} is {value}" for key, value in _settings(after).items() if _asks_for(value, starts)]
            raise FleetError(
                ErrorCode.NO_FALLBACK,
                f"with {marked.name.id} marked bad, the boot loader would still start {starts.name.id}, "
                f"which is bad: {'; '.join(asking) or 'there is no better entry'}",
                hint="Make another entry the default first, with state: default.",
            )


def _asks_for(pattern: str, entry: BootEntry) -> bool:
    return pattern.lower() == "@saved" or names_file(pattern, entry)


def _chosen_entry(menu: BootMenu, options: BootOptions, *, any_profile: bool) -> BootEntry:
    """A counter belongs to the file, so for that `any_profile` will do."""
    profile = Profile() if any_profile else menu.running_profile
    if options.version is not None:
        return menu.entry_of(options.version, profile)
    if pattern := options.entry:
        found = [entry for entry in menu.entries if names_file(pattern, entry)]
        found = [entry for entry in found if entry.path == found[0].path]
        if found and "@" not in pattern:
            return in_profile(found, profile)
        entry = next((one for one in found if str(one.profile).lower() == pattern.partition("@")[2].lower()), None)
    else:
        entry = menu.booted_entry
    if entry is None:
        wanted = f"is called {pattern}" if pattern else "belongs to the booted version"
        names = ", ".join(f"{other.name}{other.profile_suffix}" for other in menu.entries) or "none"
        raise FleetError(ErrorCode.NO_BOOT_ENTRY, f"no boot entry {wanted}; the entries are: {names}")
    return entry


def _report(machine: Machine, entry: BootEntry, default: bool, following: bool, booted: bool) -> EntryReport:
    name = entry.name
    return EntryReport(
        id=entry.id,
        path=machine.root.inside(final_path(entry)),
        type=entry.type,
        title=entry.title or None,
        version=entry.version or next(iter(name.stem.split("_")[1:]), None),
        profile=entry.profile.number,
        status=name.status.value,
        tries_left=name.tries_left,
        tries_done=name.tries_done if name.counter else None,
        default=default,
        next=following,
        booted=booted,
    )


def _settings(menu: BootMenu) -> dict[str, str]:
    choices = menu.choices
    settings = {
        "preferred": choices.preferred,
        "preferred in loader.conf": choices.configured_preferred,
        "default": choices.default,
        "default in loader.conf": choices.configured_default,
        "next": choices.one_shot,
    }
    return {key: value for key, value in settings.items() if value}


def _listing(menu: BootMenu) -> str:
    lines = sorted({entry.path: str(entry.name) for entry in menu.entries}.values())
    return "".join(f"{line}\n" for line in lines + [f"{key}: {value}" for key, value in _settings(menu).items()])
