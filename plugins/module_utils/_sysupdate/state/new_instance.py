"""An instance still to be fetched: its source, its final name, and all that can be checked before a download."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.patterns import Fields, match_first
from ..._payload.values import Payload
from ..definitions.schema import FILE_SOURCE_TYPES
from ..definitions.transfer import TargetDefinition, Transfer
from .names import EMPTY_LABEL, is_unfinished, temporary_path
from .sources.interface import Source, SourceInstance
from .targets.interface import Target

_DEFAULT_TRIES = 3


@dataclass(frozen=True)
class NewInstance:
    """`size` is the installed size if that is known. `least_size` is known always, and may be 0."""

    target: Target
    source: Source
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


def prepare_instance(target: Target, source: Source, instance: SourceInstance) -> NewInstance:
    transfer = target.transfer
    fields, name = _overridden(instance.fields, transfer.target), final_name(target, instance)
    with _errors_of(transfer):
        _check_name(target, name, fields.version)

    # Up to this size, the plan is the same whatever a mirror claims.
    room = min((slot.size for slot in target.instances), default=0) if target.table else target.free_space
    sizes, size = source.sizes(instance.payload, room), None
    if transfer.source.type in FILE_SOURCE_TYPES:
        size = sizes.installed if sizes.installed is not None or not transfer.target.decompress else fields.size
    # Compression adds very little even to data that it cannot shrink.
    least_size = max(0, (sizes.download or 0) * 99 // 100 - 4096) if size is None else size
    return NewInstance(target, source, name, instance.payload, fields, source.download_size(sizes), size, least_size)


def final_name(target: Target, instance: SourceInstance) -> str:
    with _errors_of(target.transfer):
        return target.definition.match_pattern[0].format(_overridden(instance.fields, target.definition))


@contextlib.contextmanager
def _errors_of(transfer: Transfer) -> Iterator[None]:
    try:
        yield
    except FleetError as error:
        raise FleetError(error.code, f"{transfer.path or transfer.name}: {error.message}", hint=error.hint) from error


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
    hidden = name == EMPTY_LABEL or is_unfinished(name)
    if hidden or not read_back or read_back.version != version or {".", ".."} & set(name.split("/")):
        raise FleetError(
            ErrorCode.INVALID_DEFINITION,
            f"version {version} would be called {name}, which the target's MatchPattern= does not read as that version",
        )
    target.check_name(name)
