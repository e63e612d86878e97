"""What a host remembers of rollouts: its last trial, and the versions that failed on it."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from .._errors import ErrorCode, FleetError, from_os_error
from .._formats.boot.entries import Profile
from .._formats.versions import has_version, same_version
from .._values import Word, typed
from .boot.options import LoaderOptions
from .files import durable
from .files.lock import wait_for_lock
from .files.root import STATE_DIRECTORY, Root, list_directory, read_file
from .machine import Machine
from .store import Store

ON_ESP = "loader/imagefleet"
# A record that cannot be written in its place waits here, for as long as the boot lasts.
SPARE_DIRECTORY = "/run/imagefleet-rollout"
# A run touches this file on each host that it has claimed, to show that it is alive.
HEARTBEAT = "/run/imagefleet.rollout"
BOOT_ID = "/proc/sys/kernel/random/boot_id"
# In place of a component, for the record of what is declared. No component can have this name.
DECLARED = "@declared"
_FORMAT = 3
_MOST_VERSIONS = 100
_NAME = re.compile(r"rollout(\..+)?\.json")


class GuardKind(Word):
    CREDENTIALS = "credentials"
    ETC = "etc"
    RUN = "run"
    SHARED = "shared"


class TrialState(Word):
    """From arming to open, then to confirmed or by way of returning to returned, and last to closed."""

    ARMING = "arming"
    OPEN = "open"
    CONFIRMED = "confirmed"
    RETURNING = "returning"
    RETURNED = "returned"
    CLOSED = "closed"

    @property
    def is_undecided(self) -> bool:
        return self in (TrialState.ARMING, TrialState.OPEN, TrialState.RETURNING)


@dataclass(frozen=True)
class Claimant:
    """A run. `process` can be looked up only on the `machine` that it runs on; `controller` is for people."""

    run: str
    controller: str
    machine: str
    process: str


@dataclass(frozen=True)
class HeldClaim:
    """`time` is by the host's clock, in the boot `boot_id`."""

    claimant: Claimant
    time: float
    boot_id: str | None


@dataclass(frozen=True)
class Move:
    previous: str | None
    version: str


@dataclass(frozen=True)
class Aim:
    """The version that a run was for. The IDs of runs sort by their time."""

    run: str
    version: str


@dataclass(frozen=True)
class Stop:
    """The version has come as far as `wave`, and waits for the operator's approval."""

    version: str
    wave: int


@dataclass
class Trial:
    """One attempt, by `run`, to move a host to `version`. One that `is_recalled` is undone because that run halted.

    One that `applies` has what is declared along with it, or as its only change.
    `build` has the hashes of the version's files. `problems` are those that starting it ran into. `stale_boot` is a
    boot that began with components which have gone back since.

    The fields from `loader` on say how the host was before the trial: what the boot loader saved, the profile that
    ran, the transfers that held `previous`, the units that were active or had failed, and the extensions that were
    merged or, though they should have been, not.
    """

    version: str
    previous: str | None
    state: TrialState
    boot_id: str | None = None
    run: str | None = None
    is_canary: bool = False
    is_recalled: bool = False
    applies: bool = False
    build: dict[str, str] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    stale_boot: str | None = None
    guard: GuardKind | None = None
    guard_files: list[str] = field(default_factory=list)
    components: dict[str, Move] = field(default_factory=dict)
    loader: dict[str, str | None] = field(default_factory=dict)
    profile: Profile = field(default_factory=Profile)
    parts: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    failed_units: list[str] | None = None
    extensions: list[str] = field(default_factory=list)
    unmerged: list[str] = field(default_factory=list)

    @property
    def is_open(self) -> bool:
        return self.state is not TrialState.CLOSED


@dataclass
class Record:
    """`rejected` versions are banned. `withdrawn` ones are not, though the boot menu may call them bad.

    `drained` is set before a drain starts. `serial` counts the writes. A record `is_lost` if a power cut has emptied
    it. `unsaved` says why it is only a spare copy. `failed_with` has the digest of what was applied along with a
    version that failed.
    """

    path: str
    serial: int = 0
    trial: Trial | None = None
    rejected: list[str] = field(default_factory=list)
    withdrawn: list[str] = field(default_factory=list)
    failed_canaries: dict[str, str] = field(default_factory=dict)
    failed_with: dict[str, str] = field(default_factory=dict)
    claim: HeldClaim | None = None
    drained: bool = False
    last_run: str | None = None
    aim: Aim | None = None
    stop: Stop | None = None
    is_lost: bool = False
    unsaved: str = ""

    @property
    def log_path(self) -> str:
        """Where the guard leaves the journal of a boot that it ends."""
        return os.path.join(os.path.dirname(self.path), "failed-boot.log")

    @property
    def subject(self) -> str:
        name = os.path.basename(self.path)[len("rollout.") : -len(".json")]
        return {"": "the OS", DECLARED: "its configuration"}.get(name, name)

    def bad_versions(self, marked_in_menu: list[str]) -> list[str]:
        """A trial spends its version's one try, which is no verdict."""
        excused = [*self.withdrawn, self.trial.version if self.trial and self.trial.is_open else None]
        return sorted({*self.rejected, *(one for one in marked_in_menu if not has_version(excused, one))})

    def forgive(self, version: str) -> None:
        self.rejected = [one for one in self.rejected if not same_version(one, version)]
        self.withdrawn = [one for one in self.withdrawn if not same_version(one, version)]
        self.failed_canaries = {k: name for k, name in self.failed_canaries.items() if not same_version(k, version)}

    def note_company(self, version: str, digest: str | None) -> None:
        """Of a version that is banned now."""
        others = [(one, noted) for one, noted in self.failed_with.items() if not same_version(one, version)]
        self.failed_with = dict([*others, *([(version, digest)] if digest else [])][-_MOST_VERSIONS:])

    def excuse(self, version: str) -> None:
        if not has_version((*self.rejected, *self.withdrawn), version):
            self.withdrawn.append(version)

    def ban(self, version: str) -> None:
        self.withdrawn = [one for one in self.withdrawn if not same_version(one, version)]
        if not has_version(self.rejected, version):
            self.rejected.append(version)


def read_boot_id(root: Root) -> str | None:
    return (root.read(BOOT_ID) or b"").decode(errors="replace").strip() or None


def record_path(root: Root, component: str | None, esp: str | None, loader: LoaderOptions | None) -> str:
    directory = root.resolve(loader.shared_directory) if loader and loader.shared_directory else _directory(root, esp)
    return os.path.join(directory, f"rollout.{component}.json" if component else "rollout.json")


class RecordFiles:
    """The record of the OS or of one component. The ESP is the one place that both versions of an OS are sure to share.

    Where the operator names another, the record moves there with its next write.
    """

    def __init__(self, machine: Machine, component: str | None, *, esp: str | None, is_on_esp: bool) -> None:
        self._root, self.esp = machine.root, esp
        self._usual = record_path(machine.root, component, esp if is_on_esp else None, None)
        self.path = record_path(machine.root, component, esp if is_on_esp else None, machine.boot_loader)

    @property
    def boot_id(self) -> str | None:
        return read_boot_id(self._root)

    def read(self) -> Record:
        record = self._read(self.path)
        is_there = self.path == self._usual or record.unsaved or os.path.exists(self.path)
        return record if is_there else replace(self._read(self._usual), path=self.path)

    def others(self) -> list[Record]:
        """Those of the host's other components and of its OS. A damaged one is left to the run that it belongs to."""
        records, spares = [], self._root.names(SPARE_DIRECTORY)
        usual, own = [_directory(self._root, esp) for esp in (self.esp, None)], (self.path, self._usual)
        for directory in dict.fromkeys((*usual, os.path.dirname(self.path))):
            with contextlib.suppress(FleetError, OSError):
                names = filter(_NAME.fullmatch, sorted({*list_directory(directory), *spares}))
                records += [self._read(path) for name in names if (path := os.path.join(directory, name)) not in own]
        return records

    def write(self, record: Record) -> None:
        durable.write_file(record.path, _encode(record))
        durable.remove_file(self._spare(record.path))
        if record.path == self.path != self._usual:
            with contextlib.suppress(OSError):
                durable.remove_file(self._usual)

    def write_spare(self, record: Record, error: OSError) -> None:
        spare = {"of": record.path, "boot_id": self.boot_id, "cause": str(from_os_error(error))}
        durable.write_file(self._spare(record.path), _encode(record, spare=spare))

    @contextlib.contextmanager
    def lock(self, timeout: float) -> Iterator[None]:
        """One step at a time reads and writes the host's records."""
        durable.make_directories(directory := self._root.resolve(SPARE_DIRECTORY))
        descriptor = os.open(os.path.join(directory, "lock"), os.O_RDONLY | os.O_CREAT, 0o600)
        try:
            if not wait_for_lock(descriptor, timeout):
                raise FleetError(ErrorCode.LOCKED, f"another step of a rollout was still at work after {timeout:g} s")
            yield
        finally:
            os.close(descriptor)

    def signs_of_life(self) -> tuple[float | None, float | None]:
        """The time of the last heartbeat, and how long the host has been up."""
        path, uptime = self._root.resolve(HEARTBEAT), self._root.read("/proc/uptime")
        return os.path.getmtime(path) if os.path.exists(path) else None, float(uptime.split()[0]) if uptime else None

    def _read(self, path: str) -> Record:
        spare = parse_spare(read_file(self._spare(path)), self.boot_id)
        return spare if spare and spare.path == path else parse_record(path, read_file(path))

    def _spare(self, path: str) -> str:
        return self._root.resolve(f"{SPARE_DIRECTORY}/{os.path.basename(path)}")


@dataclass(frozen=True)
class Standing:
    """`banned` says why for each version. `fallback` is what a version that is `on_trial` goes back to."""

    banned: Mapping[str, str]
    on_trial: str | None = None
    fallback: str | None = None


def read_standing(machine: Machine, component: str | None, esp: str | None) -> Standing:
    """What an update outside of a rollout must heed. A component may also be on trial together with the OS."""
    places = (True, False) if esp else (False,)
    records = [RecordFiles(machine, component, esp=esp, is_on_esp=place).read() for place in places]
    banned = {}
    for record in records:
        banned.update({version: f"failed on the canary {name}" for version, name in record.failed_canaries.items()})
        banned.update(dict.fromkeys(record.rejected, "was marked bad on this host"))
    trials = (record.trial for record in records)
    moves = [Move(trial.previous, trial.version) for trial in trials if trial and trial.state.is_undecided]
    for place in places if component else ():
        with contextlib.suppress(FleetError):
            trial = RecordFiles(machine, None, esp=esp, is_on_esp=place).read().trial
            if trial and trial.state.is_undecided and component in trial.components:
                moves.append(trial.components[component])
    return Standing(banned, moves[0].version, moves[0].previous) if moves else Standing(banned)


def parse_record(path: str, data: bytes | None) -> Record:
    # On FAT, a power cut can leave a file empty.
    return replace(_STORE.decode(data, path), path=path) if data else Record(path, is_lost=data is not None)


def parse_spare(data: bytes | None, boot_id: str | None) -> Record | None:
    found = _SPARES.decode_if_sound(data) if data else None
    return found[1] if found and found[0] == boot_id else None


def _record(content: Mapping[str, Any]) -> Record:
    claim, aim, stop = (content.get(key) for key in ("claim", "aim", "stop"))
    return typed(
        Record,
        content,
        path="",
        trial=content["trial"] and _trial(content["trial"]),
        rejected=list(map(str, content["rejected"])),
        withdrawn=list(map(str, content.get("withdrawn", ()))),
        failed_canaries=dict(content.get("failed_canaries", ())),
        claim=claim and HeldClaim(Claimant(**claim["claimant"]), float(claim["time"]), claim["boot_id"]),
        aim=aim and Aim(**aim),
        stop=stop and Stop(**stop),
    )


def _spare_record(content: Mapping[str, Any]) -> tuple[str | None, Record]:
    """With the boot that it was written in."""
    spare = content["spare"]
    return spare["boot_id"], replace(_record(content), path=spare["of"], unsaved=spare["cause"])


_STORE = Store(_FORMAT, _record, hint="Check the boot entries with sysupdate_boot, and then remove the file.")
_SPARES = Store(_FORMAT, _spare_record)


def _encode(record: Record, **more: object) -> bytes:
    content = {**asdict(record), **more}
    del content["path"], content["unsaved"]
    content["rejected"], content["withdrawn"] = record.rejected[-_MOST_VERSIONS:], record.withdrawn[-_MOST_VERSIONS:]
    content["failed_canaries"] = dict(list(record.failed_canaries.items())[-_MOST_VERSIONS:])
    return _STORE.encode(content)


def _directory(root: Root, esp: str | None) -> str:
    return Root(esp).resolve(ON_ESP) if esp else root.resolve(STATE_DIRECTORY)


def _trial(fields: Mapping[str, Any]) -> Trial:
    guard = dict(fields).get("guard")
    # Up to format 2, a host went back only from a version that it had rejected.
    state = TrialState.RETURNING if fields["state"] == "rejected" else TrialState(fields["state"])
    fields = {**fields, "state": state, "guard": guard and GuardKind(guard)}
    fields["components"] = {name: Move(**move) for name, move in dict(fields.get("components", ())).items()}
    # Up to format 2, two fields held the variables of systemd-boot.
    fields.setdefault("loader", {name: fields.pop(name) for name in ("default", "preferred") if name in fields})
    if "profile" in fields:
        return Trial(**{**fields, "profile": Profile(**fields["profile"])})
    # Format 1 noted no profile, but only a default that names one makes a host run another than the main one.
    name = str(fields["loader"].get("default")).partition("@")[2]
    profile = Profile(int(name)) if name.isdigit() else Profile(1, name) if name not in ("", "saved") else Profile()
    return Trial(**fields, profile=profile)
