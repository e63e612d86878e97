"""The options that the sysext modules share, as argument specs and as values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._system.files.lock import DEFAULT_LOCK_TIMEOUT
from .._values import Word, typed
from .definitions.kinds import KINDS, SYSEXT, Kind
from .definitions.settings import Overrides

KIND_OPTION: dict[str, Any] = {"kind": {"type": "str", "default": "sysext", "choices": list(KINDS)}}
# None has a default: what the caller leaves open stays as it is.
SELECTION_OPTIONS: dict[str, Any] = {"force": {"type": "bool"}, "image_policy": {"type": "str"}}
MOUNT_OPTIONS: dict[str, Any] = {"mutable": {"type": "raw"}, "noexec": {"type": "bool"}}
MERGE_OPTIONS: dict[str, Any] = {
    "reload": {"type": "bool", "default": True},
    "fail_on_broken": {"type": "bool", "default": False},
    "allow_hiding": {"type": "bool", "default": False},
}


class MergeState(Word):
    MERGED = "merged"
    REFRESHED = "refreshed"
    UNMERGED = "unmerged"


@dataclass(frozen=True)
class MergeOptions:
    kind: Kind = SYSEXT
    state: MergeState = MergeState.MERGED
    settings: Overrides = field(default_factory=Overrides)
    reload: bool = True
    fail_on_broken: bool = False
    allow_hiding: bool = False
    lock_timeout: int = DEFAULT_LOCK_TIMEOUT

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> MergeOptions:
        kind, state = KINDS[params.get("kind") or SYSEXT.name], MergeState(params.get("state") or MergeState.MERGED)
        return typed(cls, params, kind=kind, state=state, settings=Overrides.parse(params))
