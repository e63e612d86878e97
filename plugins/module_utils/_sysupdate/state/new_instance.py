"""One missing piece of a version: its source, its final name, and all that can be checked before a download."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.gpt import MAX_LABEL_UNITS, label_length
from ..._formats.patterns import Fields, match_first
from ..._payload.downloader import Downloader
from ..._payload.values import Payload, Sizes
from ..definitions.schema import FILE_SOURCE_TYPES, URL_TYPES
from ..definitions.transfer import TargetDefinition
from .instance import State
from .names import EMPTY_LABEL, PENDING_PREFIX, temporary_path
from .source import SourceInstance
from .target import Target

_DEFAULT_TRIES = 3
_MAX_NAME_LENGTH = 255 - len(PENDING_PREFIX) - 1


@dataclass(frozen=True)
class NewInstance:
    """`size` is the installed size if that is known. `least_size` is known always, and may be 0."""

    target: Target
    name: str
    payload: Payload
    fields: Fields
    download_size: int
    size: int | None
    least_size: int

    @property
    def version(self) -> str:
        return self.fields.version

    @property
    def path(self) -> str:
        """Of a file or tree, once it is installed."""
        return os.path.join(self.target.location, self.name)

    @property
    def temporary(self) -> str:
        return temporary_path(self.path, self.payload.sha256 or "")


def prepare_instance(target: Target, instance: SourceInstance, downloader: Downloader) -> NewInstance:
    transfer = target.transfer
    fields = _overridden(instance.fields, transfer.target)
    try:
        name = transfer.target.match_pattern[0].format(fields)
        _check_name(target, name, fields.version)
    except FleetError as error:
        raise FleetError(error.code, f"{transfer.path or transfer.name}: {error.message}", hint=error.hint) from error

    is_file = transfer.source.type in FILE_SOURCE_TYPES
    is_remote = transfer.source.type in URL_TYPES
    decompress = transfer.target.decompress
    sizes = downloader.sizes(instance.payload, decompress=decompress) if is_file or is_remote else Sizes(None, None)
    size = None
    if is_file:
        size = sizes.installed if sizes.installed is not None or not decompress else fields.size
    # Compression adds very little even to data that it cannot shrink.
    least_size = max(0, (sizes.download or 0) * 99 // 100 - 4096) if size is None else size
    return NewInstance(
        target, name, instance.payload, fields, (sizes.download or 0) if is_remote else 0, size, least_size
    )


def _overridden(fields: Fields, definition: TargetDefinition) -> Fields:
    settings = {
        "uuid": definition.partition_uuid,
        "flags": definition.partition_flags,
        "no_auto": definition.partition_no_auto,
        "grow_file_system": definition.partition_grow_file_system,
        "read_only": definition.read_only,
        "mode": definition.mode,
        "tries_done": definition.tries_done,
        "tries_left": definition.tries_left,
    }
    layers = ({"tries_done": 0, "tries_left": _DEFAULT_TRIES}, vars(fields), settings)
    values: dict[str, Any] = {name: value for layer in layers for name, value in layer.items() if value is not None}
    return Fields(**values)


def _check_name(target: Target, name: str, version: str) -> None:
    read_back = match_first(target.definition.match_pattern, name)
    hidden = name == EMPTY_LABEL or os.path.basename(name).startswith((".#", ".sysupdate."))
    if hidden or not read_back or read_back.version != version or {".", ".."} & set(name.split("/")):
        raise FleetError(
            ErrorCode.INVALID_DEFINITION,
            f"version {version} would be called {name}, which the target's MatchPattern= does not read as that version",
        )
    if target.table:
        if label_length(name) > MAX_LABEL_UNITS:
            raise FleetError(
                ErrorCode.LABEL_TOO_LONG,
                f"the label {name} has {label_length(name)} characters, and a partition table holds {MAX_LABEL_UNITS}",
                hint="Shorten the version or the target's MatchPattern=.",
            )
        return
    if max(map(len, name.split("/"))) > _MAX_NAME_LENGTH:
        raise FleetError(ErrorCode.LIMIT_EXCEEDED, f"the name {name} is longer than {_MAX_NAME_LENGTH} characters")
    path = os.path.join(target.location, name)
    parent = os.path.dirname(path)
    if os.path.realpath(parent) != parent:
        raise FleetError(
            ErrorCode.INVALID_TARGET, f"{parent} leads through a symlink, so {name} would not be found again"
        )
    will_go = any(instance.path == path for instance in target.having(State.PARTIAL))
    if os.path.lexists(path) and not os.path.islink(path) and not will_go:
        raise FleetError(
            ErrorCode.INVALID_TARGET,
            f"{path} exists, but is no version of this transfer",
            hint="Move it out of the way.",
        )
