"""U-Boot's environment, and the fw_env.config that says where it is.

A copy is a CRC-32 of its data, a serial number if there are two copies, and the data: NAME=VALUE strings that each end
with a zero byte, up to an empty one.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError

_SIZES = range(16, (16 << 20) + 1)


@dataclass(frozen=True)
class Place:
    """A negative `offset` counts from the end of the device. `geometry` is the rest of the line, for flash."""

    device: str
    offset: int
    size: int
    geometry: str = ""

    def __str__(self) -> str:
        return f"{self.device} {self.offset:#x} {self.size:#x} {self.geometry}".strip()


@dataclass(frozen=True)
class Copy:
    """The one in use. `index` is that of its place, and `serial` is None where there is no other."""

    index: int
    serial: int | None
    byte_order: str
    data: bytes

    @property
    def variables(self) -> dict[str, str]:
        pairs = (string.decode(errors="surrogateescape").partition("=") for string in self._strings())
        return {name: value for name, equals, value in pairs}

    def changed(self, changes: Mapping[str, str | None], source: str) -> tuple[int, bytes]:
        """The index of the place to write, and its new content. None removes a variable."""
        new = {name.encode(): value and f"{name}={value}".encode() for name, value in changes.items()}
        strings = []
        for string in self._strings():
            name = string.partition(b"=")[0]
            strings.append(new.get(name, string))
            if name in new:
                new[name] = None
        data = b"".join(string + b"\0" for string in (*strings, *new.values()) if string) + b"\0"
        if len(data) > len(self.data):
            cause = f"the environment that {source} names has no room for {len(data) - len(self.data)} more bytes"
            raise FleetError(ErrorCode.NO_SPACE, cause, hint="Remove a variable with fw_setenv.")
        data = data.ljust(2, b"\0").ljust(len(self.data), b"\xff" if self.data.endswith(b"\xff") else b"\0")
        checksum = struct.pack(f"{self.byte_order}I", zlib.crc32(data))
        if self.serial is None:
            return self.index, checksum + data
        return 1 - self.index, checksum + bytes([(self.serial + 1) % 256]) + data

    def _strings(self) -> list[bytes]:
        strings = (b"\0" + self.data).partition(b"\0\0")[0].split(b"\0")[1:]
        return [string for string in strings if string]


def parse_config(text: str, path: str) -> list[Place]:
    places = []
    for number, line in enumerate(text.splitlines(), 1):
        if words := line.partition("#")[0].split():
            try:
                places.append(_place(*words))
            except (TypeError, ValueError):
                hint = "Write a line such as /dev/mmcblk0 0x400000 0x4000 for each copy. YAML is not read."
                cause = f"{path}:{number}: this is not a device, an offset and a size of up to 16 MiB"
                raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, cause, hint=hint) from None
    if len(places) not in (1, 2):
        raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, f"{path} names {len(places)} copies, and not one or two")
    if places[0].size != places[-1].size:
        raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, f"{path} gives the two copies different sizes")
    return places


def copy_in_use(contents: Sequence[bytes], source: str) -> Copy:
    """As U-Boot chooses: a sound copy, then the later serial number, where 0 follows 255, and then the first."""
    header, sound = 3 + len(contents), []
    for index, content in enumerate(contents):
        data, serial = content[header:], content[4] if len(contents) > 1 else None
        orders = (order for order in "<>" if struct.pack(f"{order}I", zlib.crc32(data)) == content[:4])
        if order := next(orders, None):
            sound.append(Copy(index, serial, order, data))
    if not sound:
        raise wrong_checksum(source)
    first, second = sound[0].serial or 0, sound[-1].serial or 0
    is_second = second == 0 if {first, second} == {0, 255} else second > first
    return sound[-1] if is_second else sound[0]


def wrong_checksum(source: str) -> FleetError:
    return FleetError(
        ErrorCode.INVALID_BOOT_ENVIRONMENT,
        f"the environment that {source} names has a wrong CRC, so U-Boot uses its built-in one or looks elsewhere",
        hint="Check the offsets, the size and the number of copies. On a new board, run saveenv once in U-Boot.",
    )


def _place(device: str, offset: str, size: str, *geometry: str) -> Place:
    """The tools read an offset as C does, and a size as hexadecimal even without 0x."""
    digits = offset.lstrip("+-").lower()
    base = 16 if digits.startswith("0x") else 8 if digits.startswith("0") else 10
    place = Place(device, int(offset, base), int(size, 16), " ".join(geometry))
    if not device.startswith("/") or "\0" in device or place.size not in _SIZES or abs(place.offset) >> 62:
        raise ValueError(place)
    return place
