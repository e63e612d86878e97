"""What is declared of a host's extensions: the options of sysext_configure, as an argument spec and as values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .._payload.options import DOWNLOAD_OPTIONS, DownloadOptions
from .._values import typed
from .definitions.file_specs import FILE_OPTIONS
from .definitions.image_specs import ImageSpec, ImageState, read_image_specs, unit_names
from .definitions.kinds import KINDS, SYSEXT, Kind
from .options import KIND_OPTION, MERGE_OPTIONS, MOUNT_OPTIONS, SELECTION_OPTIONS, MergeOptions
from .plan.changes import Action

_UNITS_OPTION: dict[str, Any] = {"restart_units": {"type": "list", "elements": "str", "default": []}}
_IMAGE_OPTIONS = {
    "name": {"type": "str", "required": True},
    "state": {"type": "str", "default": "present", "choices": ImageState.choices()},
    **{name: {"type": "str"} for name in ("url", "src", "checksum", "uploaded")},
    "files": {"type": "list", "elements": "dict", "options": FILE_OPTIONS},
    **KIND_OPTION,
    **_UNITS_OPTION,
}
_SETTINGS = {"state": {"type": "str", "choices": ["merged", "unmerged"]}, **SELECTION_OPTIONS, **MOUNT_OPTIONS}
EXTENSION_OPTIONS: dict[str, Any] = {
    "images": {"type": "list", "elements": "dict", "options": _IMAGE_OPTIONS},
    "sysext": {"type": "dict", "options": _SETTINGS},
    "confext": {"type": "dict", "options": _SETTINGS},
    "persist": {"type": "bool", "default": True},
    **_UNITS_OPTION,
    **MERGE_OPTIONS,
    **DOWNLOAD_OPTIONS,
}


@dataclass(frozen=True)
class ExtensionOptions:
    """`merges` has the settings of both kinds. One that is not `named` is merged only for a feature or a component.

    `watched` are the images whose units restart when they change.
    """

    images: tuple[ImageSpec, ...]
    watched: tuple[ImageSpec, ...]
    merges: Mapping[Kind, MergeOptions]
    named: tuple[Kind, ...]
    restart_units: tuple[str, ...]
    download: DownloadOptions
    persist: bool = True
    reload: bool = True

    @classmethod
    def from_params(cls, params: Mapping[str, Any], *, only_settings: bool = False) -> ExtensionOptions:
        """An image or a setting names its kind, and an empty list of images names sysext."""
        listed = params.get("images")
        no_source = dict.fromkeys(("url", "src", "files") if only_settings else ())
        entries = [{**one, **no_source} for one in listed or ()]
        images, merges, named = tuple(read_image_specs(entries)), {}, []
        for kind in KINDS.values():
            given = {key: value for key, value in (params.get(kind.name) or {}).items() if value is not None}
            merges[kind] = MergeOptions.from_params({**params, **given, "kind": kind.name})
            if given or any(spec.kind is kind for spec in images) or (kind is SYSEXT and listed == []):
                named.append(kind)
        options = typed(
            cls,
            params,
            images=images,
            watched=images,
            merges=merges,
            named=tuple(named),
            restart_units=unit_names(params.get("restart_units") or ()),
            download=DownloadOptions.from_params(params),
        )
        return replace(options, images=(), named=()) if only_settings else options


@dataclass(frozen=True)
class Step:
    action: Action
    kind: str | None
    target: str
