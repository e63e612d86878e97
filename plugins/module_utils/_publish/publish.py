"""Makes a folder of payloads a signed repository."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import is_side_file, side_file_names
from .._formats.manifest import (
    MANIFEST_NAME,
    MAX_MANIFEST_LINES,
    SIGNATURE_NAMES,
    format_manifest,
    name_problem,
    parse_date,
    today,
)
from .._system.machine import Machine
from .folder import Folder, is_bookkeeping, open_folder
from .releases import beyond_newest, versions_by_pattern
from .side_files import write_side_files
from .signing import SigningKey
from .stock_systemd import objections

_SIGNATURE_NAME = SIGNATURE_NAMES[0]


def publish(machine: Machine, params: Mapping[str, Any], *, check_mode: bool) -> dict[str, Any]:
    if not os.path.isdir(params["path"]):
        raise FleetError(ErrorCode.INVALID_OPTION, f"path {params['path']} is not a directory")
    best_before = _best_before(params)
    key = None
    if params["signing_key"] is not None:
        key = SigningKey(machine, params["signing_key"], home=params["gnupg_home"], passphrase=params["passphrase"])
    with open_folder(params["path"], lock_timeout=params["lock_timeout"], check_mode=check_mode) as folder:
        _check_unsigned(machine, folder, key)
        earlier = folder.manifest()
        names, outdated = _choose_payloads(machine, folder, params)
        payloads = {name: folder.sha256(name) for name in names}
        side_files, to_index = _plan_side_files(folder, payloads if params["delta"] else {}, earlier.hashes)
        listed = sorted([*payloads, *side_files])
        if len(listed) >= MAX_MANIFEST_LINES:
            raise FleetError(
                ErrorCode.LIMIT_EXCEEDED, f"a manifest can have {MAX_MANIFEST_LINES} lines, not {len(listed)}"
            )
        unwanted = [name for name in os.listdir(folder.path) if is_side_file(name) and name not in side_files]
        removed = sorted([*outdated, *unwanted])

        def manifest() -> bytes:
            return format_manifest({name: folder.sha256(name) for name in listed}, best_before)

        is_current = not to_index and _is_published(folder, manifest(), key)
        if not check_mode:
            for sha256, name in to_index.items():
                write_side_files(folder, name, sha256)
            if not is_current:
                content = manifest()
                folder.replace_manifest(
                    {MANIFEST_NAME: content, **({_SIGNATURE_NAME: key.sign(content)} if key else {})}
                )
            # Only now, so that no manifest ever lists a file that is gone.
            for name in removed:
                folder.remove(name)
            folder.drop_all_partials()
    return {
        "changed": not is_current or bool(removed),
        "files": listed,
        "hashed": [name for name in folder.hashed if name in payloads],
        "removed": removed,
        "best_before": best_before and best_before.isoformat(),
        "fingerprint": key and key.fingerprint,
        "public_key": key and key.public_key,
        "diff": {
            "before": _summary(earlier.hashes, earlier.best_before),
            "after": _summary({**payloads, **dict.fromkeys(side_files, "")}, best_before),
        },
    }


def _best_before(params: Mapping[str, Any]) -> datetime.date | None:
    days, given = params["valid_days"], params["best_before"]
    if days is not None:
        if not 1 <= days <= 36500:
            raise FleetError(ErrorCode.INVALID_OPTION, f"valid_days is {days}, and must be from 1 to 36500")
        return today() + datetime.timedelta(days=days + 1)
    if given is None:
        return None
    date = parse_date(str(given))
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


def _choose_payloads(machine: Machine, folder: Folder, params: Mapping[str, Any]) -> tuple[list[str], set[str]]:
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
    by_pattern = versions_by_pattern(names, params["patterns"])
    for pattern in (pattern for pattern, versions in by_pattern.items() if not versions):
        machine.warn(f"No file in {folder.path} matches {pattern}")
    outdated = set() if params["keep"] is None else beyond_newest(by_pattern, params["keep"], "keep")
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


def _is_published(folder: Folder, manifest: bytes, key: SigningKey | None) -> bool:
    if folder.read(MANIFEST_NAME) != manifest:
        return False
    return key is None or key.has_signed(manifest, folder.read(_SIGNATURE_NAME) or b"")


def _summary(hashes: Mapping[str, str], best_before: datetime.date | None) -> str:
    """The hashes of side files are left out: check mode does not make them."""
    lines = [name if is_side_file(name) else f"{name}  {hashes[name]}" for name in sorted(hashes)]
    return "".join(f"{line}\n" for line in [*lines, *([f"best before {best_before}"] if best_before else [])])
