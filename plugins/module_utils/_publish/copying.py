"""Stages verified copies of a repository's files, for a mirror and for a promotion."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterable, Sequence

from .._errors import ErrorCode, FleetError, os_errors_at
from .._formats.manifest import Manifest
from .._formats.patterns import Pattern, match_first
from .._formats.text import format_size
from .._formats.urls import join_url
from .._payload.downloader import Downloader
from .._payload.fetch import Fetch
from .._payload.manifests import SignedManifest
from .._payload.sink import does_not_fit, read_region, room_in
from .._payload.values import Destination, Payload, Region
from .._system.files.durable import set_mode
from .._system.files.sparse import write_sparse
from .folder import PUBLIC_MODE, Folder


def read_source(downloader: Downloader, url: str, patterns: Sequence[Pattern], *, verify: bool) -> SignedManifest:
    """Afresh at each call."""
    return downloader.manifest(
        url, verify=verify, wanted=functools.partial(match_first, patterns) if patterns else None
    )


def with_names_in_doubt(manifest: Manifest) -> dict[str, str]:
    """To choose from. Such a name has no hash, so `require_no_doubt` must follow."""
    return manifest.hashes | dict.fromkeys(manifest.in_doubt, "")


def require_no_doubt(manifest: Manifest, names: Iterable[str]) -> None:
    for name in sorted(manifest.in_doubt.keys() & names):
        raise FleetError(ErrorCode.INVALID_MANIFEST, manifest.in_doubt[name], hint="Have it published again.")


def copy_file(
    downloader: Downloader, folder: Folder, url: str, name: str, sha256: str, mode: int = PUBLIC_MODE
) -> None:
    copy_payload(downloader, folder, Payload(name, join_url(url, name), sha256), mode)


def copy_payload(downloader: Downloader, folder: Folder, payload: Payload, mode: int) -> None:
    """Goes on from what an earlier run has left. The folder syncs all copies at once, so a small file costs little."""
    name, sha256 = payload.name, str(payload.sha256)
    partial = folder.start_file(name)
    known = read_region(Region(partial, 0, os.path.getsize(partial)))
    write = functools.partial(_write, Destination(partial, 0, None, folder.path), name, sha256)
    try:
        with os_errors_at(folder.path_of(name)):
            downloader.fetch(payload, write, known)
    except FleetError as error:
        if error.code != ErrorCode.DOWNLOAD_FAILED:
            os.unlink(partial)
        raise
    folder.finish_file(name, sha256, mode)


def _write(destination: Destination, name: str, sha256: str, fetch: Fetch) -> None:
    if fetch.digest.hexdigest() == sha256 and fetch.position == os.path.getsize(destination.path):
        return
    set_mode(destination.path, 0o600)
    room, position = room_in(destination), fetch.position
    with open(destination.path, "r+b", buffering=0) as file, contextlib.closing(fetch.chunks()) as chunks:
        file.truncate(position)
        for chunk in chunks:
            needed = max(fetch.total or 0, position + len(chunk))
            if needed > room:
                raise does_not_fit(name, f"at least {format_size(needed)}", destination, room)
            write_sparse(file.fileno(), chunk, position)
            position += len(chunk)
            if chunk.endswith(b"\0"):
                file.truncate(position)
    fetch.check(sha256)
