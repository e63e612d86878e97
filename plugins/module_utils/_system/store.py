"""The JSON files in which the collection remembers things. Each states the version of its format."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from .._errors import ErrorCode, FleetError
from .files import durable
from .files.root import MAX_CONFIG_SIZE, Root, read_file

_T = TypeVar("_T")
# What a parser meets when it takes a document of the wrong shape on trust.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


class Store(Generic[_T]):
    """One kind of file. `version` is written, and `parse` gets a document of that or any earlier one.

    `hint` tells the operator what to do about a file that cannot be read.
    """

    def __init__(
        self, version: int, parse: Callable[[Any], _T], *, limit: int = MAX_CONFIG_SIZE, hint: str = ""
    ) -> None:
        self._version, self._parse, self._limit, self._hint = version, parse, limit, hint

    def read(self, path: str) -> _T | None:
        """None if there is no file. On FAT, a power cut can leave the first one empty, which counts as none."""
        data = read_file(path, limit=self._limit)
        return self.decode(data, path) if data else None

    def read_if_sound(self, path: str) -> _T | None:
        """For a file that only saves work: one that is damaged, or of a format to come, counts as none."""
        try:
            return self.read(path)
        except (FleetError, OSError):
            return None

    def read_in(self, root: Root, path: str) -> _T | None:
        """The same for a path as the host spells it. A planned root shows the file as it is going to be."""
        try:
            return self.decode_if_sound(root.read(path, limit=self._limit) or b"")
        except (FleetError, OSError):
            return None

    def write(self, path: str, fields: Mapping[str, object], *, mode: int = 0o644) -> None:
        durable.write_file(path, self.encode(fields), mode=mode)

    def remove(self, path: str) -> None:
        """The directory goes with its last file."""
        durable.remove_file(path)
        durable.remove_if_empty(os.path.dirname(path))

    def decode(self, data: bytes | str, origin: str) -> _T:
        try:
            document = json.loads(data)
            if document["format"] not in range(1, self._version + 1):
                raise ValueError(f"it has format {document['format']}, and this release knows up to {self._version}")
            return self._parse(document)
        except _DAMAGE as error:
            raise FleetError(ErrorCode.INVALID_RECORD, f"{origin} cannot be read: {error}", hint=self._hint) from error

    def decode_if_sound(self, data: bytes | str) -> _T | None:
        try:
            return self.decode(data, "")
        except FleetError:
            return None

    def encode(self, fields: Mapping[str, object]) -> bytes:
        """A value that JSON has no type for, such as a UUID, is written as text."""
        return json.dumps({"format": self._version, **fields}, default=str).encode() + b"\n"
