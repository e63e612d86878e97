"""Reads the boot menu as systemd-boot would build it, and changes it."""

from __future__ import annotations

import os
import struct
from dataclasses import dataclass, replace

from .._errors import FleetError
from .._formats.boot_entries import (
    BootEntry,
    EntryName,
    find_entry,
    parse_entry_name,
    parse_loader_settings,
    pattern_for,
    sort_entries,
)
from .._formats.os_release import parse_release
from .._formats.text import decode_text
from . import durable, efi
from .boot_partitions import find_esp, find_xbootldr
from .machine import Machine
from .release import os_release_fields
from .root import MAX_CONFIG_SIZE, Root, list_directory, read_file

_DEFAULT, _ONE_SHOT = "LoaderEntryDefault", "LoaderEntryOneShot"


@dataclass(frozen=True)
class BootMenu:
    """`default` and `one_shot` are the EFI variables, and `configured` is the default in loader.conf: all patterns."""

    entries: tuple[BootEntry, ...]
    has_variables: bool
    default: str | None
    one_shot: str | None
    configured: str | None
    last_booted: str | None
    selected: str | None
    booted_version: str | None
    image: str

    @property
    def default_entry(self) -> BootEntry | None:
        for pattern in (self.default, self.configured):
            if entry := find_entry(self.entries, self.last_booted if pattern == "@saved" else pattern):
                return entry
        return self.entries[0] if self.entries else None

    @property
    def next_entry(self) -> BootEntry | None:
        return find_entry(self.entries, self.one_shot) or self.default_entry

    @property
    def booted_entry(self) -> BootEntry | None:
        # After a soft reboot the boot loader's word is stale, so the running version comes first.
        found = self.entries_of(self.booted_version) if self.booted_version else []
        name = parse_entry_name((self.selected or "").partition("@")[0])
        chosen = [entry for entry in found or self.entries if name and entry.name.id.lower() == name.id.lower()]
        return next(iter(chosen or found), None)

    def entries_of(self, version: str) -> list[BootEntry]:
        """What an entry says of itself outranks its file name, and the running image outranks others."""
        found = [entry for entry in self.entries if entry.version == version or entry.is_named_for(version)]
        found = [entry for entry in found if entry.sort_key == self.image] or found
        found = [entry for entry in found if entry.version == version] or found
        return [entry for entry in found if entry.is_named_for(version)] or found

    def entry_of(self, version: str) -> BootEntry:
        found = self.entries_of(version)
        if len(found) == 1:
            return found[0]
        names = ", ".join(str(entry.name) for entry in found or self.entries) or "none"
        if found:
            raise FleetError(
                "ambiguous_boot_entry", f"several boot entries have version {version}: {names}", hint="Name one entry."
            )
        raise FleetError("no_boot_entry", f"no boot entry has version {version}; the entries are: {names}")

    def counted(self, entry: BootEntry, tries_left: int | None, tries_done: int | None = None) -> BootMenu:
        renamed = replace(entry, name=entry.name.counted(tries_left, tries_done))
        entries = (renamed if other.path == entry.path else other for other in self.entries)
        return replace(self, entries=tuple(sort_entries(entries)))

    def marked_good(self, entry: BootEntry) -> BootMenu:
        # A pattern that spelt out the counter would lose sight of the entry.
        menu = self.counted(entry, None)
        return replace(menu, default=entry.name.id) if self._names_only(self.default, entry) else menu

    def marked_bad(self, entry: BootEntry) -> BootMenu:
        # The boot loader starts an entry that a variable asks for, even one with no tries left.
        menu = self if entry.name.tries_left == 0 else self.counted(entry, 0, entry.name.tries_done or 0)
        return replace(
            menu,
            default=None if self._names_only(self.default, entry) else self.default,
            one_shot=None if self._names_only(self.one_shot, entry) else self.one_shot,
        )

    def with_default(self, entry: BootEntry) -> BootMenu:
        pattern = pattern_for(entry, self.entries)
        return replace(self, default=pattern) if self.has_variables else replace(self, configured=pattern)

    def with_next(self, entry: BootEntry) -> BootMenu:
        if not self.has_variables:
            raise FleetError(
                "no_efi_variables",
                "the next boot entry is an EFI variable of systemd-boot, and this host cannot set one",
                hint="Boot through systemd-boot with efivarfs writable, or set the default entry instead.",
            )
        return replace(self, one_shot=pattern_for(entry, self.entries))

    def _names_only(self, pattern: str | None, entry: BootEntry) -> bool:
        pinned = pattern is not None and entry.is_spelt_out_by(pattern)
        return self.has_variables and pinned and find_entry(self.entries, pattern) == entry


def read_menu(machine: Machine) -> BootMenu:
    root = machine.root
    partitions = dict.fromkeys(path for path in (find_esp(root), find_xbootldr(root)) if path)
    release = os_release_fields(machine)
    return BootMenu(
        entries=tuple(sort_entries(entry for path in partitions for entry in _read_entries(machine, Root(path)))),
        has_variables=efi.has_variables(root),
        default=efi.read_variable(root, _DEFAULT),
        one_shot=efi.read_variable(root, _ONE_SHOT),
        configured=parse_loader_settings(_read_lines(_loader_conf(root))).get("default"),
        last_booted=efi.read_variable(root, "LoaderEntryLastBooted"),
        selected=efi.read_variable(root, "LoaderEntrySelected"),
        booted_version=release.get("IMAGE_VERSION") or release.get("VERSION_ID"),
        image=release.get("IMAGE_ID") or release.get("ID", "linux"),
    )


def write_menu(root: Root, before: BootMenu, after: BootMenu) -> None:
    """Makes the host, which is as `before` says, match `after`. The one-shot comes last: it starts a trial."""
    names = {entry.path: entry.name for entry in before.entries}
    renames = {
        entry.path: os.path.join(os.path.dirname(entry.path), str(entry.name))
        for entry in after.entries
        if entry.name != names[entry.path]
    }
    for old, new in renames.items():
        if os.path.lexists(new):
            raise FleetError("ambiguous_boot_entry", f"{old} cannot become {new}, which exists", hint="Remove one.")
    for old, new in renames.items():
        durable.rename(old, new, in_service=True)
    if after.configured != before.configured:
        _write_configured_default(root, after.configured)
    if after.default != before.default:
        efi.write_variable(root, _DEFAULT, after.default)
    if after.one_shot != before.one_shot:
        efi.write_variable(root, _ONE_SHOT, after.one_shot)


def _loader_conf(root: Root) -> str | None:
    esp = find_esp(root)
    return Root(esp).resolve("loader/loader.conf") if esp else None


def _write_configured_default(root: Root, pattern: str | None) -> None:
    path = _loader_conf(root)
    if path is None:
        raise FleetError("no_efi_variables", "the default entry needs EFI variables or a mounted ESP; both are missing")
    lines = [line for line in _read_lines(path) if line.split()[:1] != ["default"]]
    lines += [f"default {pattern}"] if pattern else []
    durable.write_file(path, "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape"))


def _read_lines(path: str | None) -> tuple[str, ...]:
    return decode_text(read_file(path) or b"", path).lines if path else ()


def _read_entries(machine: Machine, partition: Root) -> list[BootEntry]:
    entries = []
    for directory, suffix in (("loader/entries", ".conf"), ("EFI/Linux", ".efi")):
        for file_name in list_directory(partition.resolve(directory)):
            path = partition.resolve(f"{directory}/{file_name}", follow=False)
            name = parse_entry_name(file_name)
            if not name or name.suffix.lower() != suffix or os.path.islink(path) or not os.path.isfile(path):
                continue
            try:
                entries.append(_read_type1(partition, path, name) if suffix == ".conf" else _read_type2(path, name))
            except FleetError as error:
                machine.warn(f"boot entry skipped: {error.message}")
    return entries


def _read_type1(partition: Root, path: str, name: EntryName) -> BootEntry:
    settings = parse_loader_settings(_read_lines(path))
    program = settings.get("uki") or settings.get("efi")
    return BootEntry(
        path,
        name,
        title=settings.get("title", ""),
        version=settings.get("version", ""),
        sort_key=settings.get("sort-key", ""),
        machine_id=settings.get("machine-id", ""),
        image=partition.resolve(program.replace("\\", "/")) if program else None,
    )


def _read_type2(path: str, name: EntryName) -> BootEntry:
    fields = parse_release(_embedded_os_release(path), path).fields

    def first(*keys: str) -> str:
        return next((fields[key] for key in keys if fields.get(key)), "")

    return BootEntry(
        path,
        name,
        title=first("PRETTY_NAME", "IMAGE_ID", "NAME", "ID"),
        version=first("IMAGE_VERSION", "VERSION", "VERSION_ID", "BUILD_ID"),
        sort_key=first("IMAGE_ID", "ID"),
        image=path,
    )


def _embedded_os_release(path: str) -> bytes:
    """The .osrel section of a unified kernel image; nothing if the file is not one."""
    with open(path, "rb") as file:
        try:
            magic, header_offset = struct.unpack("<2s58xI", file.read(64))
            file.seek(header_offset)
            signature, sections, optional_size = struct.unpack("<4s2xH12xH2x", file.read(24))
            if (magic, signature) != (b"MZ", b"PE\0\0"):
                return b""
            file.seek(optional_size, os.SEEK_CUR)
            for name, size, stored_size, offset in struct.iter_unpack("<8sI4xII16x", file.read(40 * sections)):
                if name == b".osrel\0\0":
                    file.seek(offset)
                    return file.read(min(size, stored_size, MAX_CONFIG_SIZE)).rstrip(b"\0")
        except struct.error:
            return b""
    return b""
