"""Finding a payload's index, and verifying it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._formats.delta_index import HEADER_SIZE, MAX_INDEX_SIZE, Header, Index, parse_header, parse_index, spellings
from ..._system.http.transport import DownloadError
from ..fetch import Fetch
from ..mirrors import Address
from ..network import Network
from ..servers import pause
from ..values import Payload, SideFiles

# The payload is there to fall back on, so an index is not waited for as long.
_MOST_RETRIES = 3


@dataclass(frozen=True)
class FetchedIndex:
    """`size` is that of the index's own file. The likeliest of `data_addresses` is the first."""

    index: Index
    size: int
    data_addresses: list[Address]


def fetch_index(
    network: Network,
    payload: Payload,
    side_files: SideFiles,
    is_of_use: Callable[[Header, int], bool] = lambda header, size: True,
) -> FetchedIndex | None:
    """`is_of_use` is asked before more than the header is fetched, with the size of the index."""
    data_beside = {
        folder.join(index): folder.join(data)
        for folder in _folders(network, payload, side_files)
        for index, data in zip(spellings(side_files.index_name), spellings(side_files.data_name))
    }
    if not data_beside:
        return None
    retries = min(_MOST_RETRIES, network.options.retries)
    probe, start = _read_start(network, list(data_beside), retries)
    if not is_of_use(parse_header(start, str(probe.served_by)), probe.total or 0):
        return None
    addresses = sorted(data_beside, key=lambda address: address != probe.served_by)
    fetch = Fetch(network, addresses, is_counted=False, retries=retries, sha256=side_files.index_sha256)
    fetch.skip([start])
    data = fetch.read(MAX_INDEX_SIZE)
    fetch.check(side_files.index_sha256)
    data[:0] = start
    index = parse_index(data, str(fetch.served_by))
    if index.header.payload_sha256 != payload.sha256:
        raise FleetError(ErrorCode.INVALID_INDEX, f"{fetch.served_by} describes another payload")
    return FetchedIndex(index, len(data), [data_beside[address] for address in addresses])


def _folders(network: Network, payload: Payload, side_files: SideFiles) -> list[Address]:
    """Side files are not worth a wait for a server that is down, nor any server if the payload is on a local disk."""
    folders = network.options.places.folders_of(payload)
    folders = [folder for folder in folders if not network.server(folder).failed_at] or folders
    for number, folder in enumerate(folders):
        if _is_local_file(folder.join(payload.name)):
            has_index = any(_is_local_file(folder.join(name)) for name in spellings(side_files.index_name))
            return folders[: number + has_index]
    return folders


def _is_local_file(address: Address) -> bool:
    return os.path.isfile(address.local_path or "")


def _read_start(network: Network, addresses: list[Address], retries: int) -> tuple[Fetch, bytes]:
    """This also shows whether the server honours ranges. Only one that has answered before is asked again."""
    probe = Fetch(network, addresses, span=(0, HEADER_SIZE), is_counted=False, retries=0)
    try:
        return probe, bytes(probe.read(HEADER_SIZE))
    except DownloadError as error:
        alive = [address for address in addresses if network.server(address).has_answered]
        if not (error.is_transient and alive and retries):
            raise
    pause(1)
    probe = Fetch(network, alive, span=(0, HEADER_SIZE), is_counted=False, retries=retries - 1)
    return probe, bytes(probe.read(HEADER_SIZE))
