"""The `images` option of sysext_configure, checked."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from ..._errors import ErrorCode, FleetError
from ..._formats.urls import origin_of
from ..._payload.values import Payload
from ..._values import Word
from .file_specs import FileSpec, read_file_specs
from .kinds import KINDS, Kind

# A name ends up in paths and unit files, so it holds nothing that means something there.
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9._+~^-]{0,179}")
_SUFFIXES = (".raw", ".v", ".sysext", ".confext")
_CHECKSUM = re.compile(r"(?:sha256:)?([0-9a-f]{64})")
UNIT_NAME = re.compile(r"[A-Za-z0-9:_.\\][A-Za-z0-9:_.\\@-]{0,254}")


class ImageState(Word):
    PRESENT = "present"
    MASKED = "masked"
    ABSENT = "absent"


@dataclass(frozen=True)
class ImageSpec:
    """A `source` without a location is a file of the controller that is not uploaded yet. `files` make a directory."""

    kind: Kind
    name: str
    state: ImageState
    source: Payload | None = None
    restart_units: tuple[str, ...] = ()
    files: tuple[FileSpec, ...] | None = None

    @property
    def is_at_hand(self) -> bool:
        return not self.source or bool(self.source.location)

    @property
    def path(self) -> str:
        return self.image_path if self.files is None else self.tree_path

    @property
    def image_path(self) -> str:
        return f"{self.tree_path}.raw"

    @property
    def tree_path(self) -> str:
        return f"{self.kind.install_path}/{self.name}"


def read_image_specs(images: Sequence[Mapping[str, Any]]) -> list[ImageSpec]:
    specs: dict[tuple[str, str], ImageSpec] = {}
    for image in images:
        name = image["name"]
        if not _NAME.fullmatch(name) or name.endswith(_SUFFIXES):
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"{name!r} is not the name of an extension",
                hint="Use letters, digits and ._+~^- and leave out suffixes such as .raw.",
            )
        if (image["kind"], name) in specs:
            raise FleetError(ErrorCode.INVALID_OPTION, f"the {image['kind']} {name} is listed twice")
        state = ImageState(image["state"])
        source = None if state is ImageState.ABSENT else _source(image)
        units = unit_names(image["restart_units"])
        kind, files = KINDS[image["kind"]], None if state is ImageState.ABSENT else image.get("files")
        if source and files is not None:
            raise FleetError(ErrorCode.INVALID_OPTION, f"the image {name} has both files and a url or src")
        listed = None if files is None else read_file_specs(kind, name, files)
        specs[kind.name, name] = ImageSpec(kind, name, state, source, units, listed)
    return list(specs.values())


def unit_names(names: Sequence[str]) -> tuple[str, ...]:
    for name in names:
        if not UNIT_NAME.fullmatch(name):
            raise FleetError(ErrorCode.INVALID_OPTION, f"{name!r} in restart_units is not the name of a unit")
    return tuple(names)


def _source(image: Mapping[str, Any]) -> Payload | None:
    name, url = image["name"], image["url"]
    if url and image["src"]:
        raise FleetError(ErrorCode.INVALID_OPTION, f"the image {name} has both url and src")
    if not url and not image["src"]:
        return None
    checksum = _CHECKSUM.fullmatch((image["checksum"] or "").strip().lower())
    if not checksum:
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"the image {name} has {'a malformed' if image['checksum'] else 'no'} checksum",
            hint="Give the SHA-256 of the file as it is served: sha256: and 64 hexadecimal digits.",
        )
    if not url:
        return Payload(image["src"], image["uploaded"] or "", checksum[1])
    origin_of(url)
    return Payload(unquote(url.partition("?")[0].rpartition("/")[2]), url, checksum[1])
