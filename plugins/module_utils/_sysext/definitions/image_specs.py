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
from .kinds import KINDS, Kind

# A name ends up in paths and unit files, so it holds nothing that means something there.
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9._+~^-]{0,179}")
_SUFFIXES = (".raw", ".v", ".sysext", ".confext")
_CHECKSUM = re.compile(r"(?:sha256:)?([0-9a-f]{64})")
_UNIT = re.compile(r"[A-Za-z0-9:_.\\][A-Za-z0-9:_.\\@-]{0,254}")


@dataclass(frozen=True)
class Wish:
    """A `source` without a location is a file of the controller that is not uploaded yet."""

    kind: Kind
    name: str
    state: str
    source: Payload | None
    restart_units: tuple[str, ...]

    @property
    def path(self) -> str:
        return f"{self.kind.install_path}/{self.name}.raw"


def read_wishes(images: Sequence[Mapping[str, Any]]) -> list[Wish]:
    wishes: dict[tuple[str, str], Wish] = {}
    for image in images:
        name = image["name"]
        if not _NAME.fullmatch(name) or name.endswith(_SUFFIXES):
            raise FleetError(
                ErrorCode.INVALID_OPTION,
                f"{name!r} is not the name of an extension",
                hint="Use letters, digits and ._+~^- and leave out suffixes such as .raw.",
            )
        if (image["kind"], name) in wishes:
            raise FleetError(ErrorCode.INVALID_OPTION, f"the {image['kind']} {name} is listed twice")
        source = None if image["state"] == "absent" else _source(image)
        units = unit_names(image["restart_units"])
        wishes[image["kind"], name] = Wish(KINDS[image["kind"]], name, image["state"], source, units)
    return list(wishes.values())


def unit_names(names: Sequence[str]) -> tuple[str, ...]:
    for name in names:
        if not _UNIT.fullmatch(name):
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
