"""Tells what a disk image or partition holds from its first bytes."""

from __future__ import annotations

PROBE_SIZE = 0x10048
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


def is_older_than_ext4(head: bytes) -> bool:
    """ext2 and ext3 have the magic number of ext4, and only their features set them apart."""
    return not any(int.from_bytes(head[offset : offset + 4], "little") & ~old for offset, old in _EXT3_FEATURES)


def identify_content(head: bytes) -> str | None:
    """`head` is the first PROBE_SIZE bytes."""
    return next((name for name, offset, magic in _MAGIC if head.startswith(magic, offset)), None)
