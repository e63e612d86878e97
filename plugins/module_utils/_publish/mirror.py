"""Copies chosen versions of a repository. The manifest and its signatures stay exactly as the vendor made them."""

from __future__ import annotations

import fnmatch
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import is_side_file, listed_side_files
from .._formats.text import closest
from .._formats.urls import join_url, printable_url
from .._formats.versions import sort_versions, version_from_yaml
from .._payload.downloader import Downloader
from .._payload.options import DownloadOptions
from .._payload.values import Destination, Payload
from .._system.files.durable import make_directories
from .._system.machine import Machine
from .._values import typed
from .folder import Folder, is_bookkeeping, open_folder
from .releases import beyond_newest, versions_by_pattern


@dataclass(frozen=True)
class MirrorOptions:
    url: str = field(repr=False)
    path: str
    verify: bool
    patterns: list[str]
    versions: frozenset[str]
    include: list[str]
    exclude: list[str]
    prune: bool
    lock_timeout: int
    download: DownloadOptions
    newest: int | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> MirrorOptions:
        versions = frozenset(version_from_yaml(version, "an entry of versions") for version in params["versions"])
        return typed(cls, params, versions=versions, download=DownloadOptions.from_params(params))


@dataclass(frozen=True)
class Mirrored:
    changed: bool
    files: list[str]
    fetched: list[str]
    removed: list[str]
    bytes_downloaded: int
    diff: dict[str, str]


def mirror(machine: Machine, options: MirrorOptions, *, check_mode: bool) -> Mirrored:
    path = os.path.realpath(options.path)
    if os.path.exists(path) and not os.path.isdir(path):
        raise FleetError(ErrorCode.INVALID_OPTION, f"path {options.path} is not a directory")
    with Downloader(machine, options.download) as downloader:
        signed = downloader.manifest(options.url, verify=options.verify)
        hashes = signed.manifest.hashes
        chosen = _choose(hashes, options)
        if not check_mode:
            make_directories(path)
        with open_folder(path, lock_timeout=options.lock_timeout, check_mode=check_mode) as folder:
            earlier = folder.manifest().hashes
            present = {name for name in {*earlier, *hashes} if not is_bookkeeping(name) and folder.has(name)}
            # A file that was not chosen goes too if the new manifest gives it another hash.
            stale = {name for name in present if name in hashes and folder.sha256(name) != hashes[name]}
            fetched = sorted(chosen - (present - stale))
            removed = sorted((present if options.prune else stale) - chosen)
            is_current = folder.has_manifest(signed.files)
            if not check_mode:
                payloads = [Payload(name, join_url(options.url, name), hashes[name]) for name in fetched]
                left_out = _copy_all(machine, downloader, folder, payloads)
                chosen -= left_out
                fetched, removed = sorted(set(fetched) - left_out), sorted({*removed, *(stale & left_out)})
                if not is_current:
                    folder.replace_manifest(signed.files)
                for name in removed:
                    folder.remove(name)
                folder.drop_all_partials()
        before = [f"{name} (outdated)" if name in stale else name for name in present]
        return Mirrored(
            changed=bool(fetched or removed) or not is_current,
            files=sorted(chosen),
            fetched=fetched,
            removed=removed,
            bytes_downloaded=downloader.bytes_downloaded,
            diff={
                "before": _summary(before, len(earlier)),
                "after": _summary(list((present | chosen) - set(removed)), len(hashes)),
            },
        )


def _choose(hashes: dict[str, str], options: MirrorOptions) -> set[str]:
    url = printable_url(options.url)
    names = {
        name
        for name in hashes
        if not is_bookkeeping(name) and not is_side_file(name)
        if any(fnmatch.fnmatchcase(name, glob) for glob in options.include or ["*"])
        if not any(fnmatch.fnmatchcase(name, glob) for glob in options.exclude)
    }
    by_pattern = versions_by_pattern(names, options.patterns)
    version_of = {name: version for versions in by_pattern.values() for name, version in versions.items()}
    wanted = options.versions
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
    if wanted or options.newest is not None:
        older = names if options.newest is None else beyond_newest(by_pattern, options.newest, "newest")
        names = {name for name in names if name not in older or version_of[name] in wanted}
    if not names and (by_pattern or options.include or options.exclude):
        raise FleetError(ErrorCode.INVALID_OPTION, f"the filters choose none of the {len(hashes)} files of {url}")
    side_files = {side for name in names for side in listed_side_files(hashes[name], hashes) or ()}
    return names | side_files if options.download.delta else names


def _copy_all(machine: Machine, downloader: Downloader, folder: Folder, payloads: list[Payload]) -> set[str]:
    """Returns the side files that could not be had. Hosts can do without those."""
    left_out = set()
    for payload in sorted(payloads, key=lambda payload: is_side_file(payload.name)):
        try:
            _copy(downloader, folder, payload)
        except FleetError as error:
            is_unavailable = error.code in (ErrorCode.DOWNLOAD_FAILED, ErrorCode.CHECKSUM_MISMATCH)
            if not (is_unavailable and is_side_file(payload.name)):
                raise
            machine.warn(f"A side file is left out, so hosts will fetch its payload whole: {error.message}")
            left_out.add(payload.name)
    return left_out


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
