"""Answers the requests of one module run. They come from a host, so nothing in them is trusted."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import dataclass, replace
from typing import Any

from ansible.utils.display import Display

from ...module_utils._errors import ErrorCode, FleetError, as_fleet_error
from ...module_utils._formats.manifest import MANIFEST_NAME, MAX_MANIFEST_SIZE, parse_manifest
from ...module_utils._formats.releases.facts import is_facts_file
from ...module_utils._formats.urls import join_url
from ...module_utils._payload.fetch import Fetch
from ...module_utils._payload.manifests import SIGNATURE_NAMES
from ...module_utils._payload.mirrors import address_of
from ...module_utils._payload.network import Network
from ...module_utils._payload.options import DownloadOptions, parse_rate
from ...module_utils._payload.relay.client import Span
from ...module_utils._payload.sizes import Head
from ...module_utils._payload.values import Payload
from ...module_utils._system.http.transport import DownloadError
from ...module_utils._system.openpgp.signature import MAX_SIGNATURE_SIZE
from ...module_utils._system.relay_line import MOST_SPANS
from .bandwidth import Cap
from .copies import Copy
from .settings import BANDWIDTH, CACHE, Settings
from .sources import Location, Source, Sources

SMALLEST_PIECE = 16 << 10


@dataclass(frozen=True)
class Answer:
    head: dict[str, Any]
    body: bytes = b""


@dataclass(frozen=True)
class _Request:
    """With no spans, it asks for the size."""

    location: Location
    spans: list[Span]
    is_fresh: bool

    @classmethod
    def parse(cls, line: bytes) -> _Request:
        try:
            given = json.loads(line)
            spans = [(int(start), None if end is None else int(end)) for start, end in given["spans"]]
            if len(spans) <= MOST_SPANS and all(
                0 <= start < (start + 1 if end is None else end) for start, end in spans
            ):
                return cls(Location.of(str(given["url"])), spans, bool(given["is_fresh"]))
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            pass
        raise DownloadError("the controller cannot read the host's request", is_transient=False)


class Server:
    def __init__(self, sources: Sources, settings: Settings, run_directory: str, host: str) -> None:
        self._sources, self._cache = sources, settings.cache
        self._total_rate = parse_rate(settings.max_bandwidth, BANDWIDTH)
        # Hosts that name the same rate share it.
        self._shared = os.path.join(run_directory, f"relay-{self._total_rate}")
        self._own = os.path.join(run_directory, f"relay-to-{hashlib.sha256(host.encode()).hexdigest()}")
        self._networks: dict[DownloadOptions, Network] = {}
        self._fresh_files: dict[Location, bytes] = {}
        self._listed: dict[Location, dict[str, str]] = {}
        self._copies: dict[Payload, Copy] = {}

    def answer(self, line: bytes, piece_size: int) -> Answer:
        """Returns when the caps on bandwidth let it be sent."""
        try:
            request = _Request.parse(line)
            caps = self._caps(request.location)
            limit = max(SMALLEST_PIECE, min([piece_size, *(int(cap.rate / 2) for cap in caps)]))
            head, body = self._serve(request, limit)
        except (FleetError, OSError) as error:
            return Answer({"size": 0, "error": _described(as_fleet_error(error))})
        for cap in caps:
            cap.wait_for(len(body))
        return Answer({"size": len(body), "total": head.size, "has_ranges": head.has_ranges, "piece_size": limit}, body)

    def finish_copies(self) -> None:
        for copy in list(self._copies.values()):
            copy.finish()

    def close(self) -> None:
        for network in list(self._networks.values()):
            network.close()

    def _caps(self, location: Location) -> list[Cap]:
        """Images have download options of their own."""
        options = (self._sources.image(location) or self._sources).options
        rates = {self._own: options.bytes_per_second, self._shared: self._total_rate}
        return [Cap(path, rate) for path, rate in rates.items() if rate]

    def _serve(self, request: _Request, limit: int) -> tuple[Head, bytes]:
        location, spans = request.location, request.spans
        name = "".join(location.segments[-1:])
        if name in (MANIFEST_NAME, *SIGNATURE_NAMES):
            start, end = spans[0] if spans else (0, 0)
            if not start or location not in self._fresh_files:
                self._fetch_afresh(location.parent, name, is_fresh=request.is_fresh)
            content = self._fresh_files[location]
            return Head(len(content), True), content[start:end][:limit]
        copy = self._copy_of(*self._find(location))
        body = copy.read(spans, limit) if spans else b""
        return copy.head, body

    def _fetch_afresh(self, folder: Location, name: str, *, is_fresh: bool = False) -> None:
        """A manifest that was kept could hide a recall."""
        source = self._sources.folder(folder)
        address = address_of(source.url).join(name)
        fetch = Fetch(self._network(source), [address], headers={"Cache-Control": "no-cache"} if is_fresh else {})
        content = bytes(fetch.read(MAX_MANIFEST_SIZE if name == MANIFEST_NAME else MAX_SIGNATURE_SIZE))
        if name == MANIFEST_NAME:
            self._listed[folder] = parse_manifest(content, str(address)).hashes
        self._fresh_files[replace(folder, segments=(*folder.segments, name))] = content

    def _find(self, location: Location) -> tuple[Source, Payload]:
        if image := self._sources.image(location):
            return image, Payload(location.segments[-1], image.url, image.sha256)
        if not any(location.below(folder) for folder in self._listed):
            # The host has its manifest from another place.
            self._fetch_afresh(location.parent, MANIFEST_NAME)
        for folder, hashes in self._listed.items():
            if (name := "/".join(location.below(folder) or ())) in hashes:
                source = self._sources.folder(folder)
                return source, Payload(name, join_url(source.url, name), hashes[name])
        raise DownloadError("the controller fetches only files that a manifest lists", is_transient=False, status=404)

    def _copy_of(self, source: Source, payload: Payload) -> Copy:
        if payload not in self._copies:
            options = replace(source.options, bytes_per_second=self._total_rate)
            # A recall must not wait behind another host's image.
            queue = f"{self._shared}.queue" if self._total_rate and not is_facts_file(payload.name) else None
            self._copies[payload] = Copy(self._cache, payload, self._network(source), options, queue)
        return self._copies[payload]

    def _network(self, source: Source) -> Network:
        """It asks only once. The host knows of other places, and decides whether to ask again."""
        if source.options not in self._networks:
            options = replace(source.options, retries=0, bytes_per_second=None)
            self._networks[source.options] = Network(options, Display().warning)
        return self._networks[source.options]


def _described(error: FleetError) -> dict[str, object]:
    message = error.message if "the controller" in error.message else f"on the controller: {error.message}"
    details = error if isinstance(error, DownloadError) else DownloadError("", is_transient=False)
    fields = {name: getattr(details, name) for name in ("is_transient", "status", "retry_after")}
    is_of_disk = error.code in (ErrorCode.NO_SPACE, ErrorCode.READ_ONLY, ErrorCode.PERMISSION_DENIED)
    hint = f"Set {CACHE} to a folder with room that the controller can write to." if is_of_disk else error.hint
    return {"code": error.code.value, "message": message, "hint": hint, **fields}
