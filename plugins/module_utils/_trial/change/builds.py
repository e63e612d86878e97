"""A version's name may be published twice, so a run pins the hashes of its files too."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping

from ..._errors import ErrorCode, FleetError
from ..._formats.versions import version_key
from ..._sysupdate.definitions.transfer import SourceDefinition
from ..._sysupdate.plan.actions import Acquire
from ..._sysupdate.plan.wanted import Plan
from ..._sysupdate.state.instance import State
from ..._sysupdate.state.snapshot import Snapshot
from ..._sysupdate.state.targets.interface import Target

_HINT = "Publish a changed build under a new version."


class StagedAnother(FleetError):
    """What the host has staged is of another build."""


class Builds:
    """It notes the hashes of the files that plans would fetch, and of those that they found `staged`."""

    def __init__(self, pinned: Mapping[str, str]) -> None:
        self._pinned = pinned
        self.to_fetch: dict[str, str] = {}
        self.staged: dict[str, str] = {}

    def review(self, snapshot: Snapshot, plan: Plan) -> None:
        """Raises before any change, if the plan has a file of another build than the pinned one."""
        version = plan.version or ""
        for new in (action.new for action in plan.actions if isinstance(action, Acquire)):
            if new.payload.sha256 and not self._fits(self.to_fetch, new.target, version, new.payload.sha256):
                cause = f"{new.payload.name} has been published anew: it is not the build of {version} that goes out"
                raise FleetError(ErrorCode.CHECKSUM_MISMATCH, cause, hint=_HINT)
        hashes = snapshot.staged_from(version)
        for target in plan.installed.enabled:
            staged, sha256 = target.find(version, State.PENDING), hashes.get(target.transfer.name)
            if staged and sha256 and not self._fits(self.staged, target, version, sha256):
                cause = f"the staged {staged.name} is not the build of {version} that goes out"
                raise StagedAnother(ErrorCode.CHECKSUM_MISMATCH, cause, hint=_HINT)

    def _fits(self, found: dict[str, str], target: Target, version: str, sha256: str) -> bool:
        key = build_key(target.transfer.source, version)
        found[key] = sha256
        return self._pinned.get(key, sha256) == sha256


def build_key(source: SourceDefinition, version: str) -> str:
    """Hosts mean the same file if they look for it in the same place by the same pattern."""
    place = (source.printable_path.rstrip("/"), [one.text for one in source.match_pattern], version_key(version))
    return hashlib.sha256(ascii(place).encode()).hexdigest()[:16]
