"""What sysupdate_boot does under a loader that has two variables in place of a menu."""

from __future__ import annotations

from dataclasses import replace

from .._errors import ErrorCode, FleetError
from .._formats.boot.entries import EntryStatus
from .._formats.versions import has_version, same_version
from .._system.boot.choice import choose_loader
from .._system.boot.environment import Entries, EnvironmentLoader
from .._system.boot.interface import Versions
from .._system.boot.options import require_entry_name
from .._system.files.config_files import ConfigTree
from .._system.files.lock import host_lock
from .._system.machine import Machine
from .._system.os_release import os_release_fields, release_version
from .boot import BootOptions, BootResult, BootState, EntryReport
from .definitions.catalog import Catalog
from .state.installed import read_installed
from .state.owners import Owners

_TRIES = (BootState.NEXT, BootState.TRIAL)


def set_boot_variables(machine: Machine, options: BootOptions, *, check_mode: bool) -> BootResult:
    loader = choose_loader(machine)
    if not isinstance(loader, EnvironmentLoader):
        raise FleetError(ErrorCode.UNKNOWN_BOOT_LOADER, "this boot loader has no environment")
    names, state = loader.options, options.state
    with host_lock(machine.root, options.lock_timeout, check_mode=check_mode or not state):
        before = after = loader.entries()
        versions, banned = _read_versions(machine, options, loader)
        booted = loader.entry_of(versions, versions.running) if has_version(versions.whole, versions.running) else None
        if state is BootState.AUTOMATIC:
            after = replace(before, once=None)
        elif state:
            after = _plan(before, state, _chosen_entry(loader, versions, options), booted)
        if state in _TRIES and (cause := loader.against_clearing()):
            raise FleetError(ErrorCode.NO_FALLBACK, cause, hint="To switch with no try, use state: default.")
        if state:
            loader.write(after, check_mode=check_mode)
    if state in _TRIES and (cause := loader.against_script()):
        machine.warn(cause)

    def report(entry: str) -> EntryReport:
        version = names.version_of(entry)
        is_on_trial = entry == after.once != after.default
        status = EntryStatus.TRIAL if is_on_trial else EntryStatus.GOOD
        status = EntryStatus.BAD if has_version(banned, version) and not is_on_trial else status
        left, done = (1, 0) if is_on_trial else (None, None)
        flags = entry == after.default, entry == after.next, entry == booted
        return EntryReport(entry, None, None, None, version, 0, status.value, left, done, *flags)

    def listing(entries: Entries) -> str:
        pairs = (names.default_variable, entries.default), (names.next_variable, entries.once)
        return "".join(f"{name}={value}\n" for name, value in pairs if value)

    known = [*map(names.entry_of, reversed(versions.whole)), after.default, after.once]
    return BootResult(
        changed=after != before,
        entries=[report(entry) for entry in dict.fromkeys(known) if entry],
        default_entry=after.default,
        next_entry=after.next,
        booted_entry=booted,
        efi_variables=False,
        boot_loader=names.type.value,
        diff={"before": listing(before), "after": listing(after)},
    )


def _read_versions(machine: Machine, options: BootOptions, loader: EnvironmentLoader) -> tuple[Versions, list[str]]:
    """With those that a rollout has banned."""
    catalog = Catalog(machine, ConfigTree(machine.root))
    if transfers := catalog.transfers(None):
        installed = read_installed(catalog, transfers, Owners(catalog, None, stand_in=False))
        for transfer in transfers:
            if transfer.enabled and transfer.name in installed.errors:
                raise installed.errors[transfer.name]
        return installed.for_loader(), list(installed.standing.banned)
    running = release_version(os_release_fields(machine))
    asked = options.version or loader.options.version_of(options.entry or "")
    if asked and not same_version(asked, running):
        machine.warn(f"the host has no transfer definitions, so it is not known whether {asked} is installed")
    taken = [version for version in (running, asked) if version]
    return Versions(running, taken, taken, has_entries=True), []


def _chosen_entry(loader: EnvironmentLoader, versions: Versions, options: BootOptions) -> str:
    """An entry that is no version, such as a rescue system, is taken on the operator's word."""
    version = loader.options.version_of(options.entry) if options.entry else options.version or versions.running
    if options.entry and not version:
        return require_entry_name(options.entry)
    if options.state is BootState.BAD and version and not has_version(versions.whole, version):
        return loader.options.entry_of(version)
    return loader.entry_of(versions, version)


def _plan(entries: Entries, state: BootState, entry: str, booted: str | None) -> Entries:
    if state is BootState.TRIAL and entries.default == entry:
        # It would be its own way back.
        return Entries(booted or entry, entry)
    if state in _TRIES:
        # With no default the loader would choose one itself, and that may be the very version on trial.
        return Entries(entries.default or booted, entry)
    if state is BootState.DEFAULT:
        return replace(entries, default=entry)
    others = None if entries.once == entry else entries.once
    if state is BootState.GOOD:
        return Entries(entry, others) if entry in (booted, entries.once) else entries
    if entries.default == entry:
        cause = f"{entry} is the default, so the boot loader would still start it"
        raise FleetError(
            ErrorCode.NO_FALLBACK, cause, hint="Make another entry the default first, with state: default."
        )
    return replace(entries, once=others)
