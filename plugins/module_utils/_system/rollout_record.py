"""What a host remembers of rollouts: its last trial, and the versions that failed on it."""

from __future__ import annotations

import contextlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.boot.entries import Profile
from .._formats.versions import has_version, same_version
from .._values import Word
from .boot.partitions import find_esp
from .files import durable
from .files.root import STATE_DIRECTORY, Root, list_directory, read_file

_FORMAT = 2
_MOST_VERSIONS = 100
_NAME = re.compile(r"rollout(\..+)?\.json")


class GuardKind(Word):
    CREDENTIALS = "credentials"
    ETC = "etc"


class TrialState(Word):
    """What the host's record says. It goes from arming to open, then to confirmed or rejected, and last to closed."""

    ARMING = "arming"
    OPEN = "open"
    CONFIRMED = "confirmed"
    REJECTED = "rejected"
    CLOSED = "closed"


@dataclass(frozen=True)
class Claimant:
    """A run. `process` can be looked up only on the `machine` that it runs on; `controller` is for people."""

    run: str
    controller: str
    machine: str
    process: str


@dataclass(frozen=True)
class Move:
    """Of a component that goes with the OS."""

    previous: str | None
    version: str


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
    components: dict[str, Move] = field(default_factory=dict)

    @property
    def is_open(self) -> bool:
        return self.state is not TrialState.CLOSED

    @property
    def is_undecided(self) -> bool:
        return self.state not in (TrialState.CONFIRMED, TrialState.CLOSED)


@dataclass(frozen=True)
class HeldClaim:
    """`time` is by the host's clock, in the boot `boot_id`."""

    claimant: Claimant
    time: float
    boot_id: str | None


@dataclass
class Record:
    """`withdrawn` versions were marked bad only to keep them from booting. `drained` is set before a drain starts."""

    path: str
    trial: Trial | None = None
    rejected: list[str] = field(default_factory=list)
    withdrawn: list[str] = field(default_factory=list)
    failed_canaries: dict[str, str] = field(default_factory=dict)
    claim: HeldClaim | None = None
    drained: bool = False
    last_run: str | None = None

    @property
    def log_path(self) -> str:
        """Where the guard leaves the journal of a boot that it ends."""
        return os.path.join(os.path.dirname(self.path), "failed-boot.log")

    @property
    def subject(self) -> str:
        return os.path.basename(self.path)[len("rollout.") : -len(".json")] or "the OS"

    def bad_versions(self, marked_in_menu: Iterable[str]) -> list[str]:
        return sorted({*self.rejected, *(one for one in marked_in_menu if not has_version(self.withdrawn, one))})

    def forgive(self, version: str) -> None:
        self.rejected = [one for one in self.rejected if not same_version(one, version)]
        self.withdrawn = [one for one in self.withdrawn if not same_version(one, version)]
        self.failed_canaries = {k: name for k, name in self.failed_canaries.items() if not same_version(k, version)}

    def save(self) -> None:
        content = {"format": _FORMAT, **asdict(self)}
        del content["path"]
        content["rejected"], content["withdrawn"] = self.rejected[-_MOST_VERSIONS:], self.withdrawn[-_MOST_VERSIONS:]
        content["failed_canaries"] = dict(list(self.failed_canaries.items())[-_MOST_VERSIONS:])
        durable.write_file(self.path, json.dumps(content, indent=1).encode() + b"\n")


@dataclass(frozen=True)
class Standing:
    """`banned` says why for each version. `fallback` is what a version that is `on_trial` goes back to."""

    banned: Mapping[str, str]
    on_trial: str | None = None
    fallback: str | None = None


def read_standing(root: Root, component: str | None) -> Standing:
    """What an update outside of a rollout must heed. A component may also be on trial together with the OS."""
    places = dict.fromkeys((find_esp(root), None))
    records = [read_record(root, component, esp=esp) for esp in places]
    banned = {}
    for record in records:
        banned.update({version: f"failed on the canary {name}" for version, name in record.failed_canaries.items()})
        banned.update(dict.fromkeys(record.rejected, "was marked bad on this host"))
    moves = [Move(one.trial.previous, one.trial.version) for one in records if one.trial and one.trial.is_undecided]
    for esp in places if component else ():
        with contextlib.suppress(FleetError):
            trial = read_record(root, None, esp=esp).trial
            if trial and trial.is_undecided and component in trial.components:
                moves.append(trial.components[component])
    return Standing(banned, moves[0].version, moves[0].previous) if moves else Standing(banned)


def read_record(root: Root, component: str | None, *, esp: str | None) -> Record:
    """The ESP is the one place that both versions of an OS are sure to share."""
    name = f"rollout.{component}.json" if component else "rollout.json"
    return _read(os.path.join(_directory(root, esp), name))


def other_records(root: Root, own: Record) -> list[Record]:
    """Those of the host's other components and of its OS. A damaged one is left to the run that it belongs to."""
    records = []
    for directory in dict.fromkeys(_directory(root, esp) for esp in (find_esp(root), None)):
        with contextlib.suppress(FleetError, OSError):
            paths = (os.path.join(directory, name) for name in list_directory(directory) if _NAME.fullmatch(name))
            records += [_read(path) for path in paths if path != own.path]
    return records


def _directory(root: Root, esp: str | None) -> str:
    return Root(esp).resolve("loader/imagefleet") if esp else root.resolve(STATE_DIRECTORY)


def _read(path: str) -> Record:
    data = read_file(path)
    # On FAT, a power cut can leave the first record empty.
    if not data:
        return Record(path)
    try:
        content = json.loads(data)
        if content["format"] not in (1, _FORMAT):
            raise ValueError(f"it has format {content['format']}, and this release knows 1 and {_FORMAT}")
        claim = content.get("claim")
        return Record(
            path,
            content["trial"] and _trial(content["trial"]),
            list(map(str, content["rejected"])),
            list(map(str, content.get("withdrawn", ()))),
            dict(content.get("failed_canaries", ())),
            claim and HeldClaim(Claimant(**claim["claimant"]), float(claim["time"]), claim["boot_id"]),
            bool(content.get("drained")),
            content.get("last_run"),
        )
    except (ValueError, KeyError, TypeError) as error:
        hint = "Check the boot entries with sysupdate_boot, and then remove the file."
        raise FleetError(ErrorCode.INVALID_RECORD, f"{path} cannot be read: {error}", hint=hint) from error


def _trial(fields: Mapping[str, Any]) -> Trial:
    guard = dict(fields).get("guard")
    fields = {**fields, "state": TrialState(fields["state"]), "guard": guard and GuardKind(guard)}
    fields["components"] = {name: Move(**move) for name, move in dict(fields.get("components", ())).items()}
    if "profile" in fields:
        return Trial(**{**fields, "profile": Profile(**fields["profile"])})
    # Format 1 noted no profile, but only a default that names one makes a host run another than the main one.
    name = str(Trial(**fields).default).partition("@")[2]
    profile = Profile(int(name)) if name.isdigit() else Profile(1, name) if name not in ("", "saved") else Profile()
    return Trial(**fields, profile=profile)


def boot_id(root: Root) -> str | None:
    return (root.read("/proc/sys/kernel/random/boot_id") or b"").decode(errors="replace").strip() or None
