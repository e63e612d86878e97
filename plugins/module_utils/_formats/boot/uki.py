"""Unified kernel images: the profiles in a PE file, and what each says of itself."""

from __future__ import annotations

import struct
from collections.abc import Callable
from dataclasses import dataclass

_MOST_PROFILES = 256
_LONGEST_SECTION = 1 << 20
_DOS_HEADER, _PE_HEADER, _SECTION = (
    struct.Struct("<2s58xI"),
    struct.Struct("<4s2xH12xH2x"),
    struct.Struct("<8sI4xII16x"),
)


@dataclass(frozen=True)
class ProfileSections:
    """The text sections in force for one profile. None is a section that is not there."""

    os_release: bytes | None
    command_line: bytes | None
    profile: bytes | None


def parse_uki(read: Callable[[int, int], bytes]) -> list[ProfileSections] | None:
    """`read` takes an offset and a size. An image with no .profile section has one profile. None is no PE file."""
    try:
        magic, start = _DOS_HEADER.unpack(read(0, _DOS_HEADER.size))
        signature, count, optional_size = _PE_HEADER.unpack(read(start, _PE_HEADER.size))
        if (magic, signature) != (b"MZ", b"PE\0\0"):
            return None
        table = list(_SECTION.iter_unpack(read(start + _PE_HEADER.size + optional_size, count * _SECTION.size)))
    except struct.error:
        return None
    # Each .profile section begins a profile, which inherits the sections that come before the first one.
    groups: list[dict[bytes, tuple[int, int]]] = [{}]
    for padded_name, size, stored_size, offset in table:
        name = padded_name.rstrip(b"\0")
        if name == b".profile":
            groups.append({})
        groups[-1].setdefault(name, (offset, min(size, stored_size, _LONGEST_SECTION)))
    base, *profiles = groups

    def text(sections: dict[bytes, tuple[int, int]], name: bytes) -> bytes | None:
        return read(*sections[name]).partition(b"\0")[0] if name in sections else None

    return [
        ProfileSections(*(text({**base, **own}, name) for name in (b".osrel", b".cmdline", b".profile")))
        for own in profiles[:_MOST_PROFILES] or [{}]
    ]
