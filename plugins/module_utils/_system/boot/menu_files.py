"""Reads the boot menu from the boot partitions and the EFI variables, and writes changes to it."""

from __future__ import annotations

import os
from dataclasses import replace

from ..._errors import ErrorCode, FleetError
from ..._formats.boot.entries import (
    BootEntry,
    EntryName,
    Profile,
    misreading,
    parse_entry_name,
    parse_loader_settings,
    with_loader_setting,
)
from ..._formats.boot.order import Choices, Loader, listed_order
from ..._formats.boot.uki import ProfileSections, parse_uki
from ..._formats.os_release import fields_for_systemd
from ..files import durable
from ..files.root import Root, list_directory, read_file
from ..machine import Machine, native_architecture
from ..os_release import os_release_fields, release_version
from ..services import was_soft_rebooted
from . import efi
from .menu import BootMenu
from .partitions import find_esp, find_xbootldr

# In the order in which they are written. The one-shot comes last, since it starts a trial.
_VARIABLES = {"default": "LoaderEntryDefault", "preferred": "LoaderEntryPreferred", "one_shot": "LoaderEntryOneShot"}
_SAVE_PLAINLY = "Save it as plain UTF-8, with no byte order mark."
_EFI_ARCHITECTURES = {"x86-64": "x64", "x86": "ia32", "arm64": "aa64"}


def read_menu(machine: Machine) -> BootMenu:
    root = machine.root
    partitions = dict.fromkeys(path for path in (find_esp(root), find_xbootldr(root)) if path)
    release, loader = os_release_fields(machine), read_loader(root)
    settings = _read_settings(machine, _loader_conf(root))
    entries = [entry for path in partitions for entry in _read_entries(machine, Root(path))]
    profile = efi.read_variable(root, "StubProfile") or ""
    menu = BootMenu(
        entries=tuple(listed_order(entries, loader)),
        loader=loader,
        has_variables=efi.is_writable(root) and not loader.is_foreign,
        choices=Choices(
            configured_preferred=settings.get("preferred"),
            configured_default=settings.get("default"),
            **{field: efi.read_variable(root, variable) for field, variable in _VARIABLES.items()},
        ),
        last_booted=efi.read_variable(root, "LoaderEntryLastBooted"),
        selected=efi.read_variable(root, "LoaderEntrySelected"),
        started_profile=int(profile) if profile.isascii() and profile.isdigit() else None,
        running_version=release_version(release),
        image=release.get("IMAGE_ID") or release.get("ID", "linux"),
    )
    disagrees = menu.selected_entry not in (None, *menu.entries_of(menu.running_version))
    return replace(menu, selected=None) if disagrees and was_soft_rebooted(machine) else menu


def read_loader(root: Root) -> Loader:
    """systemd-boot always names itself. So where the firmware's variables can be seen, no name means another loader."""
    name = efi.read_variable(root, "LoaderInfo")
    has_booted = efi.read_variable(root, "StubInfo") or (root.is_live and efi.has_any(root))
    return Loader(name or ("the firmware or a loader that gives no name" if has_booted else None))


def write_menu(root: Root, before: BootMenu, after: BootMenu) -> None:
    """Makes the host, which is as `before` says, match `after`."""
    names = {entry.path: entry.name for entry in before.entries}
    renames = {entry.path: final_path(entry) for entry in after.entries if entry.name != names[entry.path]}
    for old, new in renames.items():
        if os.path.lexists(new):
            raise FleetError(
                ErrorCode.AMBIGUOUS_BOOT_ENTRY, f"{old} cannot become {new}, which exists", hint="Remove one."
            )
    for old, new in renames.items():
        durable.rename(old, new, in_service=True)
    was, wanted = before.choices, after.choices
    if wanted.configured_default != was.configured_default:
        _configure(root, "default", wanted.configured_default)
    if wanted.configured_preferred != was.configured_preferred:
        _configure(root, "preferred", wanted.configured_preferred)
    for field, variable in _VARIABLES.items():
        if vars(wanted)[field] != vars(was)[field]:
            efi.write_variable(root, variable, vars(wanted)[field])


def final_path(entry: BootEntry) -> str:
    """Where the file is once the menu is written."""
    return os.path.join(os.path.dirname(entry.path), str(entry.name))


def read_image_entries(path: str, name: EntryName) -> list[BootEntry]:
    """The entries that the unified kernel image at `path` makes under `name`: one for each profile."""
    profiles = _read_profiles(path)
    if profiles is None:
        # It is still a version's file, to be counted and marked. With no sort key it comes after every real image.
        return [BootEntry(path, name, image=path)]
    entries = (_image_entry(path, name, number, one, len(profiles) > 1) for number, one in enumerate(profiles))
    return [entry for entry in entries if entry]


def _loader_conf(root: Root) -> str | None:
    esp = find_esp(root)
    return Root(esp).resolve("loader/loader.conf") if esp else None


def _configure(root: Root, key: str, pattern: str | None) -> None:
    path = _loader_conf(root)
    if path is None:
        raise FleetError(
            ErrorCode.NO_EFI_VARIABLES, "the default entry needs EFI variables or a mounted ESP; both are missing"
        )
    data = (read_file(path) or b"").rstrip(b"\0")
    if b"\0" in data:
        raise FleetError(ErrorCode.INVALID_TEXT, f"{path}: the boot loader {misreading(data)}", hint=_SAVE_PLAINLY)
    durable.write_file(path, with_loader_setting(data, key, pattern))


def _read_settings(machine: Machine, path: str | None) -> dict[str, str]:
    data = (read_file(path) if path else None) or b""
    if problem := misreading(data):
        machine.warn(f"{path}: the boot loader {problem}. {_SAVE_PLAINLY}")
    return parse_loader_settings(data)


def _read_entries(machine: Machine, partition: Root) -> list[BootEntry]:
    entries = []
    for directory, suffix in (("loader/entries", ".conf"), ("EFI/Linux", ".efi")):
        for file_name in list_directory(partition.resolve(directory)):
            path = partition.resolve(f"{directory}/{file_name}", follow=False)
            name = parse_entry_name(file_name)
            if not name or name.suffix.lower() != suffix or os.path.islink(path) or not os.path.isfile(path):
                continue
            try:
                entries += (
                    [_type1_entry(machine, partition, path, name)]
                    if suffix == ".conf"
                    else read_image_entries(path, name)
                )
            except FleetError as error:
                machine.warn(f"boot entry skipped: {error.message}")
    return entries


def _type1_entry(machine: Machine, partition: Root, path: str, name: EntryName) -> BootEntry:
    settings = _read_settings(machine, path)
    files = {
        key: partition.resolve(settings[key].replace("\\", "/")) for key in ("uki", "efi", "linux") if key in settings
    }
    image = files.get("uki") or files.get("efi")
    number = settings.get("profile", "")
    profile = Profile(int(number) if number.isascii() and number.isdigit() else 0)
    embedded = (_read_profiles(image) or [])[profile.number :][:1] if image and os.path.isfile(image) else []
    native = _EFI_ARCHITECTURES.get(native_architecture(), native_architecture())
    return BootEntry(
        path,
        name,
        title=settings.get("title", ""),
        version=settings.get("version", ""),
        sort_key=settings.get("sort-key", ""),
        machine_id=settings.get("machine-id", ""),
        image=image,
        options=" ".join([*map(_command_line, embedded), settings.get("options", "")]),
        profile=profile,
        startable=settings.get("architecture", native).lower() == native
        and ("uki-url" in settings or any(map(os.path.isfile, files.values()))),
    )


def _image_entry(path: str, name: EntryName, number: int, sections: ProfileSections, several: bool) -> BootEntry | None:
    # The boot loader does not mind a title that is not UTF-8.
    texts = ((text or b"").decode(errors="replace").encode() for text in (sections.os_release, sections.profile))
    release, own = map(fields_for_systemd, texts)

    def first(*keys: str) -> str:
        return next((release[key] for key in keys if release.get(key)), "")

    title = first("PRETTY_NAME", "IMAGE_ID", "NAME", "ID")
    detail = own.get("TITLE") or own.get("ID") or (f"@{number}" if number else "")
    entry = BootEntry(
        path,
        name,
        title=f"{title} ({detail})" if detail else title,
        version=first("IMAGE_VERSION", "VERSION", "VERSION_ID", "BUILD_ID"),
        sort_key=first("IMAGE_ID", "ID"),
        image=path,
        options=_command_line(sections),
        profile=Profile(number, own.get("ID", "")),
        has_profiles=several,
    )
    return entry if title else None


def _command_line(sections: ProfileSections) -> str:
    return (sections.command_line or b"").decode(errors="replace")


def _read_profiles(path: str) -> list[ProfileSections] | None:
    with open(path, "rb") as file:
        return parse_uki(lambda offset, size: os.pread(file.fileno(), size, offset))
