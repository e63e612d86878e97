"""Verity data that lies beside an image: NAME.verity, NAME.roothash, NAME.roothash.p7s and the same for usrhash."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass

from ..._errors import ErrorCode, FleetError
from ..._formats.text import decode_text
from ..._system.files.root import Root, read_file
from .discovery import Image
from .release import read_attribute

_SUFFIXES = (".verity", ".roothash", ".roothash.p7s", ".usrhash", ".usrhash.p7s")


@dataclass(frozen=True)
class Sidecars:
    """`root_hashes` and `signatures` are by the partition that they protect, "root" or "usr"."""

    hash_file: str | None
    root_hashes: dict[str, str]
    signatures: dict[str, bytes]


def sidecar_names(image_path: str) -> list[str]:
    return [image_path.removesuffix(".raw") + suffix for suffix in _SUFFIXES]


def sidecar_paths(root: Root, image: Image) -> dict[str, str]:
    """By suffix. Those of a linked image lie beside the file that the link leads to."""
    paths = (root.source(root.resolve(name)) for name in sidecar_names(root.inside(image.path)))
    return {suffix: path for suffix, path in zip(_SUFFIXES, paths) if path and os.path.exists(path)}


def read_sidecars(root: Root, image: Image) -> Sidecars:
    paths = sidecar_paths(root, image)
    root_hashes, signatures = {}, {}
    for designator in ("root", "usr"):
        attribute, path = f"user.verity.{designator}hash", paths.get(f".{designator}hash")
        if (text := read_attribute(image.source or image.path, attribute)) is not None:
            root_hashes[designator] = parse_root_hash(text, f"its attribute {attribute}")
        elif path and (data := read_file(path)) is not None:
            root_hashes[designator] = parse_root_hash("".join(decode_text(data, path).lines), path)
        if (path := paths.get(f".{designator}hash.p7s")) and (signature := read_file(path)) is not None:
            signatures[designator] = signature
    return Sidecars(paths.get(".verity"), root_hashes, signatures)


def parse_root_hash(text: str, origin: str) -> str:
    if not re.fullmatch(r"([0-9a-fA-F]{2}){16,64}", text.strip()):
        raise FleetError(ErrorCode.INVALID_IMAGE, f"{origin} holds no verity root hash")
    return text.strip().lower()
