"""The versions that the source of a transfer has."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ..._errors import ErrorCode, FleetError
from ..._formats.patterns import Fields, match_first
from ..._formats.urls import printable_url
from ..._formats.versions import VersionKey, version_key
from ..._payload.downloader import Downloader
from ..._payload.values import Payload
from ..._system.files.root import Root
from ..definitions.schema import TREE_TYPES, URL_TYPES
from ..definitions.transfer import SourceDefinition, Transfer
from .locations import locate_directory, scan


@dataclass(frozen=True)
class SourceInstance:
    payload: Payload
    fields: Fields


def read_offers(
    root: Root, transfer: Transfer, downloader: Downloader, *, verify: bool | None, transfer_source: str | None
) -> dict[VersionKey, SourceInstance]:
    """Of two files with one version, the one that matches the earlier pattern is taken."""
    source = transfer.source
    if source.type in URL_TYPES:
        listing = downloader.listing(source.path, verify=transfer.verify if verify is None else verify)
        found = list(_remote_offers(source, listing))
    else:
        found = list(_local_offers(source, locate_directory(root, source, transfer_source)))
    source_instances: dict[VersionKey, SourceInstance] = {}
    for pattern in source.match_pattern:
        for instance in found:
            if pattern is source.match_pattern[-1] or pattern.match(instance.payload.name):
                source_instances.setdefault(version_key(instance.fields.version), instance)
    return source_instances


def _remote_offers(source: SourceDefinition, listing: dict[str, Payload]) -> Iterator[SourceInstance]:
    for name, payload in listing.items():
        if fields := match_first(source.match_pattern, name):
            if fields.sha256 not in (None, payload.sha256):
                raise FleetError(
                    ErrorCode.CHECKSUM_MISMATCH,
                    f"the manifest of {printable_url(source.path)} gives {name} another hash than its name does",
                )
            yield SourceInstance(payload, replace(fields, sha256=payload.sha256))


def _local_offers(source: SourceDefinition, directory: str) -> Iterator[SourceInstance]:
    wants_tree = source.type in TREE_TYPES
    for name, entry in scan(directory, source.match_pattern):
        fields = match_first(source.match_pattern, name)
        unfinished = os.path.basename(name).startswith((".#", ".sysupdate."))
        if not fields or unfinished or not (entry.is_dir() if wants_tree else entry.is_file()):
            continue
        # An archive's own mode and time say nothing about the tree in it.
        if source.type != "tar":
            status = entry.stat()
            mode = status.st_mode & 0o775 if fields.mode is None else fields.mode
            fields = replace(
                fields, mode=mode, mtime=status.st_mtime_ns // 1000 if fields.mtime is None else fields.mtime
            )
        yield SourceInstance(Payload(name, entry.path, None if wants_tree else fields.sha256), fields)
