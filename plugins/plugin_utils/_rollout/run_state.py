"""What one run knows. Ansible runs each task in a process of its own, so this lives in files that end with the run."""

from __future__ import annotations

import hashlib
import json
import os
import time
from dataclasses import dataclass, field
from typing import Any

OUTCOMES = ("failed", "unreachable", "rolled_back", "deferred", "not_attempted", "updated", "staged", "already_current")
GOAL_BY_MODE = {"rollout": "updated", "stage": "staged", "rollback": "rolled_back"}


@dataclass
class HostRecord:
    """`todo` is the steps still ahead of the host in its wave. A host with no `outcome` is still to be dealt with."""

    name: str
    domain: str | None = None
    windows: list[Any] = field(default_factory=list)
    timezone: str = "UTC"
    wanted_version: str | None = None
    retry_bad: bool = False
    survey: dict[str, Any] = field(default_factory=dict)

    from_version: str | None = None
    to_version: str | None = None
    running_version: str | None = None
    pinned_version: str | None = None
    guard: str | None = None
    bytes_to_download: int | None = 0
    bytes_downloaded: int = 0

    wave: int | None = None
    canary: bool = False
    companions: int = 0
    start_at: str = "start"
    todo: list[str] = field(default_factory=list)
    going_back: bool = False
    tries: int = 0
    boot_id: str | None = None
    down: bool = False
    changed: bool = False

    outcome: str | None = None
    reason: str = ""
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    log: str = ""
    started: float | None = None
    finished: float | None = None

    @property
    def image(self) -> str:
        return str(self.survey.get("image", ""))

    def end(self, outcome: str, reason: str = "", error: str | None = None) -> None:
        self.outcome, self.todo, self.error = outcome, [], error or self.error
        self.explain(reason)
        self.finished = time.time() if self.started else None

    def explain(self, reason: str) -> None:
        self.reason = "; ".join(part for part in (self.reason.rstrip("."), reason) if part) if reason else self.reason

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


@dataclass
class RunRecord:
    """`turn` is the hosts now at work, and `waiting` those of the open wave that have not had their turn."""

    id: str
    hosts: list[str]
    started: float
    settings: dict[str, Any]
    versions: dict[str, str] = field(default_factory=dict)
    waves: list[list[str]] = field(default_factory=list)
    first_return_wave: int | None = None
    canaries: int = 0
    open_wave: int | None = None
    waiting: list[str] = field(default_factory=list)
    turn: list[str] = field(default_factory=list)
    soaked: bool = False
    pause_due: bool = False
    proven_images: list[str] = field(default_factory=list)
    down: dict[str, int] = field(default_factory=dict)
    failures: int = 0
    halted: str | None = None
    return_halted: bool = False
    reported: bool = False


class Store:
    def __init__(self, directory: str) -> None:
        self._directory = directory

    def run(self) -> RunRecord:
        return RunRecord(**self._read("run"))

    def host(self, name: str) -> HostRecord:
        try:
            return HostRecord(**self._read(_file_name(name)))
        except FileNotFoundError:
            return HostRecord(name)

    def hosts(self, names: list[str]) -> list[HostRecord]:
        return [self.host(name) for name in names]

    def save(self, *records: RunRecord | HostRecord) -> None:
        for record in records:
            name = _file_name(record.name) if isinstance(record, HostRecord) else "run"
            with open(os.path.join(self._directory, name), "w", encoding="ascii") as file:
                json.dump(vars(record), file)

    def _read(self, name: str) -> Any:
        with open(os.path.join(self._directory, name), encoding="ascii") as file:
            return json.load(file)


def _file_name(host: str) -> str:
    return hashlib.sha256(host.encode(errors="surrogateescape")).hexdigest()
