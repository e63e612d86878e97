"""The marker files at the top of a merged hierarchy, which we share with systemd-sysext."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..._errors import FleetError
from ..._formats.unit_file import unescape
from ..._system.files.root import Root
from ..._system.mounts.mountinfo import Mount, mounts_at
from ..definitions.kinds import Kind
from ..definitions.settings import Layout, Writes

_RECORD_FILE = "imagefleet.json"
_RECORD_FORMAT = 1
_SYSTEMD_WORKSPACE = "/run/systemd/sysext/"


@dataclass(frozen=True)
class Merged:
    """`since` is in nanoseconds. The last three are known only for our own merges."""

    hierarchy: str
    path: str
    extensions: tuple[str, ...]
    layout: Layout
    since: int
    work_directory: str | None
    settings: dict[str, Any] | None
    fingerprints: dict[str, str] | None
    imported: str | None


def read_merges(root: Root, kind: Kind) -> list[Merged]:
    return [merged for hierarchy in kind.hierarchies if (merged := read_merged(root, kind, hierarchy))]


def read_merged(root: Root, kind: Kind, hierarchy: str) -> Merged | None:
    path = root.resolve(hierarchy)
    stack = mounts_at(path)
    if not stack:
        return None

    def marker(name: str) -> str:
        with contextlib.suppress(FleetError):
            return os.fsdecode(Root(path).read(f"{kind.marker_directory}/{name}") or b"")
        return ""

    if marker("dev").strip() != device_text(os.stat(path).st_dev):
        return None
    record = _parse_record(marker(_RECORD_FILE))
    work_directory = _work_directory(hierarchy, marker("work_dir"))
    imports = record["imported"] if record else _systemd_imports(stack[-1], path)
    writes = Writes.PERSISTENT if work_directory else Writes.EPHEMERAL
    return Merged(
        hierarchy=hierarchy,
        path=path,
        extensions=tuple(filter(None, marker(kind.names_file).split("\n"))),
        layout=Layout(
            writes if "rw" in stack[-1].options else Writes.REFUSED, bool(imports), "noexec" in stack[-1].options
        ),
        since=os.stat(Root(path).resolve(f"{kind.marker_directory}/dev")).st_mtime_ns,
        work_directory=work_directory,
        settings=record.get("settings"),
        fingerprints=record.get("fingerprints"),
        imported=record.get("imported") or None,
    )


def merged_names(merges: Sequence[Merged]) -> list[str]:
    return list(dict.fromkeys(name for merged in merges for name in merged.extensions))


def marker_files(
    kind: Kind,
    fingerprints: Mapping[str, str],
    settings: Mapping[str, Any],
    *,
    imported: str | None,
    work_directory: str | None,
    backing_device: int,
) -> dict[str, str]:
    """All but `dev`, which is known only once the overlay is mounted."""
    record = {
        "format": _RECORD_FORMAT,
        "settings": settings,
        "fingerprints": fingerprints,
        "imported": imported or "",
    }
    files = {kind.names_file: "\n".join(fingerprints), _RECORD_FILE: json.dumps(record)}
    if work_directory:
        escaped = (chr(b) if 32 < b < 127 and b != ord("\\") else f"\\{b:03o}" for b in os.fsencode(work_directory))
        files["work_dir"] = "".join(escaped).lstrip("/")
    if os.major(backing_device):
        files["backing"] = device_text(backing_device)
    return files


def device_text(device: int) -> str:
    return f"{os.major(device)}:{os.minor(device)}"


def work_directory_name(hierarchy: str) -> str:
    return f".systemd-{hierarchy.strip('/')}-workdir"


def _work_directory(hierarchy: str, text: str) -> str | None:
    """It gets deleted, and under systemd an image can bring this marker along: only the one right name will do."""
    if not text.isascii():
        return None
    path = os.fsdecode(unescape(text.strip("\n")).encode("latin-1"))
    return f"/{path}" if os.path.basename(path) == work_directory_name(hierarchy) and "\0" not in path else None


def _parse_record(text: str) -> dict[str, Any]:
    """Empty unless it is of the format that we write."""
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    shape = {"format": int, "settings": dict, "fingerprints": dict, "imported": str}
    if not isinstance(record, dict) or any(not isinstance(record.get(key), shape[key]) for key in shape):
        return {}
    return record if record["format"] == _RECORD_FORMAT else {}


def _systemd_imports(mount: Mount, path: str) -> bool:
    """systemd's layers are its marker, then what it imports, then the extensions from its workspace."""
    for option in mount.file_system_options:
        if option.startswith("lowerdir="):
            second = [*option.split(":"), ""][1]
            return second not in ("", path) and _SYSTEMD_WORKSPACE not in second
    return False
