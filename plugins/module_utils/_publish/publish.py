"""Makes a folder of payloads a signed repository."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import is_side_file, side_file_names
from .._formats.manifest import (
    MANIFEST_NAME,
    MAX_MANIFEST_LINES,
    format_manifest,
    name_problem,
    parse_date,
    today,
)
from .._payload.manifests import SIGNATURE_NAMES
from .._system.machine import Machine
from .._system.signature_scheme import SigningKey
from .._values import typed
from .folder import Folder, is_bookkeeping, open_folder
from .releases import beyond_newest, versions_by_pattern
from .side_files import write_side_files
from .stock_systemd import objections

_BACKUP_SUFFIXES = ("~", ".bak", ".old", ".orig")


@dataclass(frozen=True)
class PublishOptions:
    path: str
    delta: bool
    patterns: list[str]
    lock_timeout: int
    best_before: datetime.date | None = None
    keep: int | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> PublishOptions:
        if not os.path.isdir(params["path"]):
            raise FleetError(ErrorCode.INVALID_OPTION, f"path {params['path']} is not a directory")
        return typed(cls, params, best_before=_best_before(params["valid_days"], params["best_before"]))


@dataclass(frozen=True)
class Published:
    changed: bool
    files: list[str]
    hashed: list[str]
    removed: list[str]
    best_before: str | None
    fingerprint: str | None
    public_key: str | None
    diff: dict[str, str]


def publish(machine: Machine, options: PublishOptions, key: SigningKey | None, *, check_mode: bool) -> Published:
    best_before = options.best_before
    with open_folder(options.path, lock_timeout=options.lock_timeout, check_mode=check_mode) as folder:
        _check_unsigned(machine, folder, key)
        earlier = folder.manifest()
        names, outdated = _choose_payloads(machine, folder, options)
        payloads = {name: folder.sha256(name) for name in names}
        side_files, to_index = _plan_side_files(folder, payloads if options.delta else {}, earlier.hashes)
        listed = sorted([*payloads, *side_files])
        if len(listed) >= MAX_MANIFEST_LINES:
            raise FleetError(
                ErrorCode.LIMIT_EXCEEDED, f"a manifest can have {MAX_MANIFEST_LINES} lines, not {len(listed)}"
            )
        unwanted = [name for name in os.listdir(folder.path) if is_side_file(name) and name not in side_files]
        removed = sorted([*outdated, *unwanted])

        def manifest() -> bytes:
            return format_manifest({name: folder.sha256(name) for name in listed}, best_before)

        signatures, foreign = _signature_names(folder, key)
        is_current = not to_index and _is_published(folder, manifest(), key, signatures)
        for name in () if is_current else foreign:
            machine.warn(f"{name} is no OpenPGP signature, so it is left as it is. Make it anew for the new manifest")
        if not check_mode:
            for sha256, name in to_index.items():
                write_side_files(folder, name, sha256)
            if not is_current:
                content = manifest()
                signed = {name: key.sign(content, name) for name in signatures} if key else {}
                folder.replace_manifest({**signed, MANIFEST_NAME: content})
            # Only now, so that no manifest ever lists a file that is gone.
            for name in removed:
                folder.remove(name)
            folder.drop_all_partials()
    return Published(
        changed=not is_current or bool(removed),
        files=listed,
        hashed=[name for name in folder.hashed if name in payloads],
        removed=removed,
        best_before=best_before.isoformat() if best_before else None,
        fingerprint=key.fingerprint if key else None,
        public_key=key.public_key if key else None,
        diff={
            "before": _summary(earlier.hashes, earlier.best_before),
            "after": _summary({**payloads, **dict.fromkeys(side_files, "")}, best_before),
        },
    )


def _best_before(days: int | None, given: str | None) -> datetime.date | None:
    if days is not None:
        if not 1 <= days <= 36500:
            raise FleetError(ErrorCode.INVALID_OPTION, f"valid_days is {days}, and must be from 1 to 36500")
        return today() + datetime.timedelta(days=days + 1)
    if given is None:
        return None
    date = parse_date(given)
    if date is None or date <= today():
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"best_before is {given!r}, not a future date of the form YYYY-MM-DD"
        )
    return date


def _check_unsigned(machine: Machine, folder: Folder, key: SigningKey | None) -> None:
    if key:
        return
    if any(map(folder.has, SIGNATURE_NAMES)):
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"{folder.path} is signed, and no signing_key is given",
            hint="Give the key. To stop signing, delete the signature first.",
        )
    machine.warn("Without signing_key the manifest is not signed, and only hosts with Verify=no accept it")


def _choose_payloads(machine: Machine, folder: Folder, options: PublishOptions) -> tuple[list[str], set[str]]:
    """The names to list, and those that `keep` has no room for."""
    names = []
    for name in sorted(os.listdir(folder.path)):
        if is_bookkeeping(name) or is_side_file(name) or not folder.has(name):
            continue
        problem = name_problem(name) or (name != name.strip() and "starts or ends with a space")
        if problem:
            machine.warn(f"{name!r} is left out of the manifest, as its name {problem}")
        else:
            names.append(name)
    by_pattern = versions_by_pattern(names, options.patterns)
    for pattern in (pattern for pattern, versions in by_pattern.items() if not versions):
        machine.warn(f"No file in {folder.path} matches {pattern}")
    outdated = set() if options.keep is None else beyond_newest(by_pattern, options.keep, "keep")
    # A symlink that stays must not lose the file behind it.
    behind_links = {os.path.realpath(folder.path_of(name)) for name in names if name not in outdated}
    outdated = {name for name in outdated if folder.path_of(name) not in behind_links}
    names = [name for name in names if name not in outdated]
    for warning in objections(folder, names):
        machine.warn(warning)
    return names, outdated


def _plan_side_files(
    folder: Folder, payloads: dict[str, str], published: dict[str, str]
) -> tuple[set[str], dict[str, str]]:
    """All side files, and by hash the payloads that lack theirs. One that is not as it was published is made again."""
    side_files: set[str] = set()
    to_index = {}
    for name, sha256 in payloads.items():
        if os.path.getsize(folder.path_of(name)):
            pair = side_file_names(sha256)
            side_files.update(pair)
            if not all(folder.has(side) and folder.sha256(side) == published.get(side) for side in pair):
                to_index[sha256] = name
    return side_files, to_index


def _signature_names(folder: Folder, key: SigningKey | None) -> tuple[list[str], list[str]]:
    """Those to sign under, and those of other schemes. Some host or tool relies on each name that is there."""
    if key is None:
        return [], []
    beside = [name for name in sorted(os.listdir(folder.path)) if name.startswith(f"{MANIFEST_NAME}.")]
    beside = [name for name in beside if folder.has(name) and not name.endswith(_BACKUP_SUFFIXES)]
    ours = {name for name in beside if name in SIGNATURE_NAMES or key.is_signature(folder.read(name) or b"")}
    return sorted({MANIFEST_NAME + key.suffix, *ours}), [name for name in beside if name not in ours]


def _is_published(folder: Folder, manifest: bytes, key: SigningKey | None, signatures: list[str]) -> bool:
    if folder.read(MANIFEST_NAME) != manifest:
        return False
    return key is None or all(key.has_signed(manifest, folder.read(name) or b"") for name in signatures)


def _summary(hashes: Mapping[str, str], best_before: datetime.date | None) -> str:
    """The hashes of side files are left out: check mode does not make them."""
    lines = [name if is_side_file(name) else f"{name}  {hashes[name]}" for name in sorted(hashes)]
    return "".join(f"{line}\n" for line in [*lines, *([f"best before {best_before}"] if best_before else [])])
