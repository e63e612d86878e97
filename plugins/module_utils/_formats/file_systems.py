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


def identify_content(head: bytes) -> str | None:
    """`head` is the first PROBE_SIZE bytes."""
    return next((name for name, offset, magic in _MAGIC if head.startswith(magic, offset)), None)
