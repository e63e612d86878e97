"""Copies chosen versions of a repository. The manifest and its signature stay exactly as the vendor made them."""

from __future__ import annotations

import fnmatch
import os
from collections.abc import Mapping
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import is_side_file, side_file_names
from .._formats.text import closest
from .._formats.urls import join_url, printable_url
from .._formats.versions import sort_versions, version_from_yaml
from .._payload.downloader import Downloader
from .._payload.options import DownloadOptions
from .._payload.values import Destination, Payload
from .._system.files.durable import make_directories
from .._system.machine import Machine
from .folder import Folder, is_bookkeeping, open_folder
from .releases import beyond_newest, versions_by_pattern


def mirror(machine: Machine, params: Mapping[str, Any], *, check_mode: bool) -> dict[str, Any]:
    path = os.path.realpath(params["path"])
    if os.path.exists(path) and not os.path.isdir(path):
        raise FleetError(ErrorCode.INVALID_OPTION, f"path {params['path']} is not a directory")
    with Downloader(machine, DownloadOptions.from_params(params)) as downloader:
        signed = downloader.manifest(params["url"], verify=params["verify"])
        hashes = signed.manifest.hashes
        chosen = _choose(hashes, params)
        if not check_mode:
            make_directories(path)
        with open_folder(path, lock_timeout=params["lock_timeout"], check_mode=check_mode) as folder:
            earlier = folder.manifest().hashes
            present = {name for name in {*earlier, *hashes} if not is_bookkeeping(name) and folder.has(name)}
            # A file that was not chosen goes too if the new manifest gives it another hash.
            stale = {name for name in present if name in hashes and folder.sha256(name) != hashes[name]}
            fetched = sorted(chosen - (present - stale))
            removed = sorted((present if params["prune"] else stale) - chosen)
            is_current = folder.has_manifest(signed.files)
            if not check_mode:
                for name in fetched:
                    _copy(downloader, folder, Payload(name, join_url(params["url"], name), hashes[name]))
                if not is_current:
                    folder.replace_manifest(signed.files)
                for name in removed:
                    folder.remove(name)
                folder.drop_all_partials()
        before = [f"{name} (outdated)" if name in stale else name for name in present]
        return {
            "changed": bool(fetched or removed) or not is_current,
            "files": sorted(chosen),
            "fetched": fetched,
            "removed": removed,
            "bytes_downloaded": downloader.bytes_downloaded,
            "diff": {
                "before": _summary(before, len(earlier)),
                "after": _summary(list((present | chosen) - set(removed)), len(hashes)),
            },
        }


def _choose(hashes: dict[str, str], params: Mapping[str, Any]) -> set[str]:
    url = printable_url(params["url"])
    names = {
        name
        for name in hashes
        if not is_bookkeeping(name) and not is_side_file(name)
        if any(fnmatch.fnmatchcase(name, glob) for glob in params["include"] or ["*"])
        if not any(fnmatch.fnmatchcase(name, glob) for glob in params["exclude"])
    }
    by_pattern = versions_by_pattern(names, params["patterns"])
    version_of = {name: version for versions in by_pattern.values() for name, version in versions.items()}
    wanted = {version_from_yaml(version, "an entry of versions") for version in params["versions"]}
    if wanted and not by_pattern:
        raise FleetError(ErrorCode.INVALID_OPTION, "versions needs patterns, to tell which version a file is")
    for version in sort_versions(wanted - set(version_of.values())):
        similar = closest(version, version_of.values())
        raise FleetError(
            ErrorCode.VERSION_UNAVAILABLE,
            f"{url} has no file of version {version} that matches the patterns",
            hint=f"It has {', '.join(similar)}." if similar else "",
        )
    if by_pattern:
        names = set(version_of)
    if wanted or params["newest"] is not None:
        older = names if params["newest"] is None else beyond_newest(by_pattern, params["newest"], "newest")
        names = {name for name in names if name not in older or version_of[name] in wanted}
    if not names and (by_pattern or params["include"] or params["exclude"]):
        raise FleetError(ErrorCode.INVALID_OPTION, f"the filters choose none of the {len(hashes)} files of {url}")
    side_files = {side for name in names for side in side_file_names(hashes[name]) if side in hashes}
    return names | side_files if params["delta"] else names


def _copy(downloader: Downloader, folder: Folder, payload: Payload) -> None:
    destination = Destination(folder.start_file(payload.name), 0, None, folder.path)
    try:
        written = downloader.write(payload, destination, decompress=False)
    except FleetError as error:
        if error.code != ErrorCode.DOWNLOAD_FAILED:
            folder.drop_partial(payload.name)
        raise
    folder.finish_file(payload.name)
    folder.remember(payload.name, written.sha256)


def _summary(names: list[str], listed: int) -> str:
    return "".join(f"{line}\n" for line in [f"SHA256SUMS with {listed} files", *sorted(names)])
