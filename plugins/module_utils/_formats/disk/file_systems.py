"""Tells what a disk image or partition holds from its first bytes."""

from __future__ import annotations

from typing import Literal

PROBE_SIZE = 0x10100
_MAGIC = (
    ("luks", 0, b"LUKS\xba\xbe"),
    ("squashfs", 0, b"hsqs"),
    ("xfs", 0, b"XFSB"),
    ("xz", 0, b"\xfd7zXZ\0"),
    ("gzip", 0, b"\x1f\x8b\x08"),
    ("zstd", 0, b"\x28\xb5\x2f\xfd"),
    ("bzip2", 0, b"BZh"),
    ("gpt", 512, b"EFI PART"),
    ("erofs", 1024, b"\xe2\xe1\xf5\xe0"),
    ("gpt", 4096, b"EFI PART"),
    ("btrfs", 0x10040, b"_BHRfS_M"),
    ("ext4", 1080, b"\x53\xef"),
)
# The features that ext3 can have: of those that a driver must know to mount at all, and to write.
_EXT3_FEATURES = ((1120, 0x16), (1124, 0x7))
_EXT4_64_BIT = 0x80


def is_older_than_ext4(head: bytes) -> bool:
    """ext2 and ext3 have the magic number of ext4, and only their features set them apart."""
    return not any(int.from_bytes(head[offset : offset + 4], "little") & ~old for offset, old in _EXT3_FEATURES)


def stated_size(file_system: str, head: bytes) -> int:
    """How many bytes the superblock says that the file system takes."""

    def number(offset: int, size: int, order: Literal["little", "big"] = "little") -> int:
        return int.from_bytes(head[offset : offset + size], order)

    if file_system == "erofs":
        return number(1060, 4) << number(1036, 1)
    if file_system == "ext4":
        high = number(1360, 4) if number(1120, 4) & _EXT4_64_BIT else 0
        return (high << 32 | number(1028, 4)) << 10 + number(1048, 1)
    if file_system == "xfs":
        return number(4, 4, "big") * number(8, 8, "big")
    return number({"squashfs": 40, "btrfs": 0x10070}[file_system], 8)


def identify_content(head: bytes) -> str | None:
    """`head` is the first PROBE_SIZE bytes."""
    return next((name for name, offset, magic in _MAGIC if head.startswith(magic, offset)), None)
