"""What a host remembers of rollouts: its last trial, and the versions that failed on it."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.boot.entries import Profile
from .._system.files import durable
from .._system.files.root import STATE_DIRECTORY, Root, read_file
from .protocol import GuardKind, TrialState

_FORMAT = 2
_MOST_REJECTED = 100


@dataclass
class Trial:
    """One attempt to move a host to `version`.

    The fields from `default` on say how the host was before the trial: the boot loader's variables, the profile that
    ran, the transfers that held `previous`, the units that were active or had failed, and the extensions that were
    merged or, though they should have been, not.
    """

    version: str
    previous: str | None
    state: TrialState
    boot_id: str | None = None
    guard: GuardKind | None = None
    guard_files: list[str] = field(default_factory=list)
    default: str | None = None
    preferred: str | None = None
    profile: Profile = field(default_factory=Profile)
    parts: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    failed_units: list[str] | None = None
    extensions: list[str] = field(default_factory=list)
    unmerged: list[str] = field(default_factory=list)


@dataclass
class Record:
    path: str
    trial: Trial | None = None
    rejected: list[str] = field(default_factory=list)

    @property
    def log_path(self) -> str:
        """Where the guard leaves the journal of a boot that it ends."""
        return os.path.join(os.path.dirname(self.path), "failed-boot.log")

    def save(self) -> None:
        trial = asdict(self.trial) if self.trial else None
        content = {"format": _FORMAT, "trial": trial, "rejected": self.rejected[-_MOST_REJECTED:]}
        durable.write_file(self.path, json.dumps(content, indent=1).encode() + b"\n")


def read_record(root: Root, component: str | None, *, esp: str | None) -> Record:
    """The ESP is the one place that both versions of an OS are sure to share."""
    name = f"rollout.{component}.json" if component else "rollout.json"
    path = Root(esp).resolve(f"loader/imagefleet/{name}") if esp else root.resolve(f"{STATE_DIRECTORY}/{name}")
    data = read_file(path)
    # On FAT, a power cut can leave the first record empty.
    if not data:
        return Record(path)
    try:
        content = json.loads(data)
        if content["format"] not in (1, _FORMAT):
            raise ValueError(f"it has format {content['format']}, and this release knows 1 and {_FORMAT}")
        return Record(path, content["trial"] and _trial(content["trial"]), list(map(str, content["rejected"])))
    except (ValueError, KeyError, TypeError) as error:
        hint = "Check the boot entries with sysupdate_boot, and then remove the file."
        raise FleetError(ErrorCode.INVALID_RECORD, f"{path} cannot be read: {error}", hint=hint) from error


def _trial(fields: Mapping[str, Any]) -> Trial:
    guard = dict(fields).get("guard")
    fields = {**fields, "state": TrialState(fields["state"]), "guard": guard and GuardKind(guard)}
    if "profile" in fields:
        return Trial(**{**fields, "profile": Profile(**fields["profile"])})
    # Format 1 noted no profile, but only a default that names one makes a host run another than the main one.
    name = str(Trial(**fields).default).partition("@")[2]
    profile = Profile(int(name)) if name.isdigit() else Profile(1, name) if name not in ("", "saved") else Profile()
    return Trial(**fields, profile=profile)


def boot_id(root: Root) -> str | None:
    return (root.read("/proc/sys/kernel/random/boot_id") or b"").decode(errors="replace").strip() or None
