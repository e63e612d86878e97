"""The marker files at the top of a merged hierarchy, which we share with systemd-sysext."""

from __future__ import annotations

import contextlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar

from ..._formats.unit_file import unescape
from ..._system.files.root import Root
from ..._system.mounts.merges import WRITE_DIRECTORIES, device_text, merge_at, read_marker
from ..._system.mounts.mountinfo import Mount, read_mounts
from ..._system.store import Store
from ..definitions.kinds import Kind
from ..definitions.settings import Layout, MutableMode, Overrides, Settings, parse_mutable_mode

_T = TypeVar("_T")

_RECORD_FILE = "imagefleet.json"
_STORE: Store[dict[str, Any]] = Store(1, dict)
_SYSTEMD_WORKSPACE = "/run/systemd/sysext/"


@dataclass(frozen=True)
class Record:
    """What we note of our own merge. `imported` is the fingerprint of the imported directory, or empty.

    `replaced` has, for each setting that a task gave, the value that the host had then. Release 1.0.0 noted none.
    `requests` has by name what each extension asks of the service manager, since its files may be deleted meanwhile.
    """

    settings: Settings
    fingerprints: Mapping[str, str]
    imported: str
    replaced: Mapping[str, Any] | None
    requests: Mapping[str, Mapping[str, str]]


@dataclass(frozen=True)
class Merged:
    """`since` is in nanoseconds.

    A merge that systemd made has no `record`, but from release 260 on it tells its `mutable` and `mount_options`.
    """

    hierarchy: str
    path: str
    extensions: tuple[str, ...]
    layout: Layout
    since: int
    work_directory: str | None
    record: Record | None
    mutable: MutableMode | None
    mount_options: str | None


def read_merges(root: Root, kind: Kind) -> list[Merged]:
    """All that are there, whatever hierarchies the host is set up with by now."""
    table = [mount for mount in reversed(read_mounts()) if mount.is_merge and mount.source == kind.name]
    by_path: dict[str, str] = {}
    for hierarchy in (*filter(None, (_hierarchy_of(kind, mount) for mount in table)), *kind.hierarchies):
        by_path.setdefault(root.resolve(hierarchy), hierarchy)
    order = [*kind.hierarchies, *sorted(by_path.values())]
    hierarchies = sorted(by_path.values(), key=order.index) if table else []
    return [merged for hierarchy in hierarchies if (merged := _read_merged(root, kind, hierarchy))]


def merged_names(merges: Sequence[Merged]) -> list[str]:
    return list(dict.fromkeys(name for merged in merges for name in merged.extensions))


def marker_files(
    kind: Kind, hierarchy: str, record: Record, *, work_directory: str | None, backing_device: int
) -> dict[str, str]:
    """All but `dev`, which is known only once the overlay is mounted."""
    document = _STORE.encode({"hierarchy": hierarchy, **asdict(record)}).decode()
    files = {kind.names_file: "".join(f"{name}\n" for name in record.fingerprints), _RECORD_FILE: document}
    if work_directory:
        escaped = (chr(b) if 32 < b < 127 and b != ord("\\") else f"\\{b:03o}" for b in os.fsencode(work_directory))
        files["work_dir"] = "".join(escaped).lstrip("/") + "\n"
    if os.major(backing_device):
        files["backing"] = f"{device_text(backing_device)}\n"
    return files


def write_directory(hierarchy: str) -> str:
    return f"{WRITE_DIRECTORIES}/{_as_file_name(hierarchy)}"


def work_directory_name(hierarchy: str) -> str:
    return f".systemd-{_as_file_name(hierarchy)}-workdir"


def _as_file_name(hierarchy: str) -> str:
    return hierarchy.strip("/").replace("/", ".")


def _read_merged(root: Root, kind: Kind, hierarchy: str) -> Merged | None:
    path = root.resolve(hierarchy)
    if not (merge := merge_at(kind.name, path)):
        return None
    record = _parse_record(kind, _STORE.decode_if_sound(read_marker(kind.name, path, _RECORD_FILE)) or {})
    imports = bool(record.imported) if record else _systemd_imports(merge.mount)
    origin = _read_json(kind, path, "origin")
    return Merged(
        hierarchy=hierarchy,
        path=path,
        extensions=tuple(filter(None, read_marker(kind.name, path, kind.names_file).split("\n"))),
        layout=Layout(merge.writes, imports, "noexec" in merge.mount.options),
        since=merge.since,
        work_directory=_work_directory(hierarchy, read_marker(kind.name, path, "work_dir")),
        record=record,
        mutable=parse_mutable_mode(_field(_field(origin, "mutable", dict) or {}, "mode", str) or ""),
        mount_options=_field(origin, "mountOptions", str),
    )


def _hierarchy_of(kind: Kind, mount: Mount) -> str | None:
    """The name that it was merged under. That tells a hierarchy of this root from one of a root below it."""
    if found := re.search(f"={_SYSTEMD_WORKSPACE}meta(/[^:,]+)", ",".join(mount.file_system_options)):
        return found[1].rstrip("/")
    return _field(_read_json(kind, mount.path, _RECORD_FILE), "hierarchy", str)


def _work_directory(hierarchy: str, text: str) -> str | None:
    """It gets deleted, and under systemd an image can bring this marker along: only the one right name will do."""
    if not text.isascii():
        return None
    path = os.fsdecode(unescape(text).encode("latin-1"))
    return f"/{path}" if os.path.basename(path) == work_directory_name(hierarchy) and "\0" not in path else None


def _read_json(kind: Kind, path: str, name: str) -> dict[str, Any]:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(document := json.loads(read_marker(kind.name, path, name)), dict):
            return document
    return {}


def _field(document: Mapping[str, Any], key: str, shape: type[_T]) -> _T | None:
    return value if isinstance(value := document.get(key), shape) else None


def _parse_record(kind: Kind, found: Mapping[str, Any]) -> Record | None:
    values, fingerprints = _field(found, "settings", dict), _field(found, "fingerprints", dict)
    if values is None or fingerprints is None:
        return None
    settings = replace(
        Settings.default(kind).overridden(Overrides.parse(values, f"{_RECORD_FILE}:")),
        hierarchies=tuple(_field(values, "hierarchies", list) or kind.hierarchies),
        mount_options=_field(values, "mount_options", str),
    )
    imported, requests = _field(found, "imported", str) or "", _field(found, "requests", dict) or {}
    return Record(settings, fingerprints, imported, _field(found, "replaced", dict), requests)


def _systemd_imports(mount: Mount) -> bool:
    """systemd's layers are its marker, then what it imports, then the extensions from its workspace."""
    for option in mount.file_system_options:
        if option.startswith("lowerdir="):
            second = [*option.split(":"), ""][1]
            return second.removeprefix("/sysroot") not in ("", mount.path) and _SYSTEMD_WORKSPACE not in second
    return False
