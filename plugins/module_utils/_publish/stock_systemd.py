"""What systemd-sysupdate would get wrong about a repository that this collection reads well."""

from __future__ import annotations

import re
from collections.abc import Iterator

from .._payload.compression.detection import MAGIC_SIZE, Compression, compression_of
from .folder import Folder
from .releases import some_of


def objections(folder: Folder, names: list[str]) -> Iterator[str]:
    listed = set(names)
    found = {
        "systemd 257 cannot see a version that has a character other than letters, digits and . , _ - +": [
            name for name in names if re.search(r"[^A-Za-z0-9.,_+/-]", name)
        ],
        "systemd 257 refuses a manifest with / in a name": [name for name in names if "/" in name],
        "systemd 262 refuses a manifest with % in a name": [name for name in names if "%" in name],
        "systemd 257 takes a name that only starts like a pattern for a payload, and may install": [
            name for name in names if any(name[: dot.start()] in listed for dot in re.finditer(r"\.", name))
        ],
        "systemd 257 does not decompress zstd, and would install as it is": [
            name for name in names if folder.has(name) and _compression(folder.path_of(name)) is Compression.ZSTD
        ],
    }
    for problem, culprits in found.items():
        if culprits:
            yield f"{problem}: {some_of(culprits)}"


def _compression(path: str) -> Compression | None:
    with open(path, "rb") as file:
        return compression_of(file.read(MAGIC_SIZE))
