"""One file or range of it, carried on across dropped connections and mirrors."""

from __future__ import annotations

import contextlib
import hashlib
import random
import re
import time
from collections.abc import Generator, Iterable, Iterator

from .._errors import ErrorCode, FleetError
from .._formats.text import format_size
from .._system.http.transport import DownloadError, Response
from .mirrors import Address
from .network import Network, content_length

_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_RETRY_AFTER = 0.25, 30, 300
_CONTENT_RANGE = re.compile(r"bytes (?:([0-9]{1,19})-([0-9]{1,19})|\*)/(?:([0-9]{1,19})|\*)")


class FileChangedError(DownloadError):
    """What was received so far is not the start of the file that the server has now."""


class Fetch:
    """`chunks` gives the bytes in order. With `span` the server must honour ranges; without, `digest` covers all."""

    def __init__(
        self,
        network: Network,
        addresses: list[Address],
        *,
        span: tuple[int, int] | None = None,
        is_counted: bool = True,
        retries: int | None = None,
        headers: dict[str, str] | None = None,
    ) -> None:
        self._network = network
        self._addresses = list(addresses)
        self._is_counted = is_counted
        self._retries = network.options.retries if retries is None else retries
        self._headers = headers or {}
        self._validators: dict[Address, str] = {}
        self._end = span[1] if span else None
        self.position = span[0] if span else 0
        self.total: int | None = None
        self.digest = hashlib.sha256()
        self.served_by = addresses[0]
        self.was_resumed = False

    def skip(self, known: Iterable[bytes]) -> None:
        """Takes the start of the file from somewhere else."""
        for chunk in known:
            self.digest.update(chunk)
            self.position += len(chunk)

    def chunks(self) -> Generator[bytes, None, None]:
        errors: dict[Address, DownloadError] = {}
        fruitless_rounds = 0
        while True:
            before = self.position
            for address in self._network.in_order(self._addresses):
                try:
                    yield from self._attempt(address)
                    return
                except FileChangedError:
                    raise
                except DownloadError as error:
                    errors[address] = error
                    if error.is_transient:
                        self._network.note_failure(address)
                    else:
                        self._addresses.remove(address)
            fruitless_rounds = 1 if self.position > before else fruitless_rounds + 1
            if not self._addresses or fruitless_rounds > self._retries:
                raise combine_errors(errors)
            pause(fruitless_rounds, min(errors[address].retry_after for address in self._addresses))

    def read(self, limit: int) -> bytearray:
        data = bytearray()
        with contextlib.closing(self.chunks()) as chunks:
            for chunk in chunks:
                data += chunk
                if len(data) > limit or (self._end is None and (self.total or 0) > limit):
                    raise FleetError(
                        ErrorCode.LIMIT_EXCEEDED, f"{self.served_by} is larger than the limit of {format_size(limit)}"
                    )
        return data

    def check(self, sha256: str | None) -> None:
        if sha256 and self.digest.hexdigest() != sha256.lower():
            raise FleetError(
                ErrorCode.CHECKSUM_MISMATCH,
                f"{self.served_by} has the SHA-256 hash {self.digest.hexdigest()}, and should have {sha256}",
                hint="The file is damaged, or was replaced after the manifest was written.",
            )

    def _attempt(self, address: Address) -> Iterator[bytes]:
        headers = dict(self._headers)
        if self.position or self._end is not None:
            headers["Range"] = f"bytes={self.position}-{'' if self._end is None else self._end - 1}"
            if address in self._validators:
                headers["If-Range"] = self._validators[address]
        with contextlib.closing(self._network.open(address, "GET", headers)) as response:
            self.served_by = address
            self.was_resumed |= self.position > 0
            start, end = self._extent(response)
            if response.status == 416:
                return
            # A weak tag may not stand in If-Range.
            tag = response.headers.get("etag", "W/")
            validator = response.headers.get("last-modified") if tag.startswith("W/") else tag
            if validator and validator.isprintable():
                self._validators[address] = validator
            body = self._network.body(response, is_remote=not address.is_path, is_counted=self._is_counted)
            for chunk in self._after_known_part(body) if start < self.position else body:
                if end is not None and self.position + len(chunk) > end:
                    raise DownloadError("the server sent more than it announced", is_transient=False)
                if self._end is None:
                    self.digest.update(chunk)
                self.position += len(chunk)
                if chunk:
                    yield chunk
        if self.position < ((self.total or end or 0) if self._end is None else self._end):
            raise DownloadError(f"the connection closed after {self.position} bytes", is_transient=True)

    def _extent(self, response: Response) -> tuple[int, int | None]:
        """Where in the file the body starts and ends."""
        if response.status == 200:
            if self._end is not None:
                raise DownloadError("the server does not serve ranges", is_transient=False, status=200)
            self.total = content_length(response)
            return 0, self.total
        match = _CONTENT_RANGE.fullmatch(response.headers.get("content-range", "").strip())
        self.total = int(match[3]) if match and match[3] else None
        if response.status == 416 and self._end is None and self.position:
            if self.total not in (None, self.position):
                raise self._changed()
            return self.position, self.position
        if response.status == 416 or not match or match[1] is None or int(match[1]) != self.position:
            raise DownloadError("the server did not send the range that was asked for", is_transient=False)
        if self._end is not None and self.total is not None and self.total < self._end:
            raise DownloadError("the file is shorter than it should be", is_transient=False)
        return self.position, min(int(match[2]) + 1, self._end or 1 << 64)

    def _after_known_part(self, body: Iterator[bytes]) -> Iterator[bytes]:
        """The server started over. If the start is the same as before, whoever reads need not know."""
        digest, missing = hashlib.sha256(), self.position
        for chunk in body:
            digest.update(chunk[:missing])
            if len(chunk) >= missing:
                if digest.digest() != self.digest.digest():
                    raise self._changed()
                yield chunk[missing:]
                yield from body
                return
            missing -= len(chunk)
        if self.total is not None and self.total < self.position:
            raise self._changed()
        raise DownloadError("the connection closed early", is_transient=True)

    def _changed(self) -> FileChangedError:
        return FileChangedError(f"{self.served_by} changed while it was being fetched", is_transient=True)


def combine_errors(errors: dict[Address, DownloadError]) -> DownloadError:
    last = list(errors.values())[-1]
    return DownloadError(
        "cannot fetch " + "; nor ".join(f"{address}: {error.message}" for address, error in errors.items()),
        is_transient=any(error.is_transient for error in errors.values()),
        status=last.status,
        retry_after=last.retry_after,
        hint=last.hint,
    )


def pause(attempt: int, retry_after: float = 0) -> None:
    """The jitter keeps a fleet from coming back all at once."""
    backoff = min(_FIRST_PAUSE * 2 ** min(attempt - 1, 20), _LONGEST_PAUSE) * random.uniform(0.75, 1)
    time.sleep(max(backoff, min(retry_after, _LONGEST_RETRY_AFTER)))
