"""Which versions their publisher has revoked, by what the sources say and what the host has seen before."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..._errors import ErrorCode, FleetError, as_fleet_error
from ..._formats.patterns import match_first
from ..._formats.releases.facts import MAX_FACTS_SIZE, Facts, facts_as_json, facts_from_json, merge_facts
from ..._formats.versions import VersionKey, has_version, same_version, sort_versions, version_key
from ..._system.files import durable
from ..._system.files.lock import wait_for_lock
from ..._system.files.root import STATE_DIRECTORY
from ..._system.machine import Machine
from ..._system.store import Store
from .installed import Installed
from .instance import State
from .sources.interface import Source, SourceInstance

_PATH = f"{STATE_DIRECTORY}/release-facts.json"
_LOCK_TIMEOUT = 10
_NO_NEWS = (ErrorCode.DOWNLOAD_FAILED, ErrorCode.MANIFEST_EXPIRED)

# By the place of a source, and whether its signature was checked.
_Memory = dict[tuple[str, bool], Facts]


class Recalls:
    """The `sources` are read at the first question, unless `stay_offline` comes before it."""

    def __init__(self, machine: Machine, sources: Sequence[Source]) -> None:
        self._machine, self._sources = machine, sources
        self._facts: list[Facts] | None = None
        self._revoked: dict[VersionKey, tuple[str, Source]] = {}
        self.all_answered = False

    def stay_offline(self) -> None:
        if self._facts is None:
            self._learn([None] * len(self._sources))

    def judge_pin(self, version: str, installed: Installed, *, offline: bool) -> None:
        """A host may keep a revoked version, and a rollout's way back may lead to one. Neither needs a repository."""
        is_own = has_version((installed.booted, installed.current_version()), version)
        if offline or ((is_own or installed.rules.in_rollout) and installed.has_all(version, State.INSTALLED)):
            self.stay_offline()
        else:
            self.require_not_revoked(version, installed)

    def require_not_revoked(self, version: str, installed: Installed) -> None:
        if self._facts is None and installed.has_all(version, State.INSTALLED, State.PENDING):
            self.ask_briefly(is_installed=installed.has_all(version, State.INSTALLED))
        if error := self.refusal(version):
            raise error

    def refusal(self, version: str) -> FleetError | None:
        self._known()
        if found := self._revoked.get(version_key(version)):
            return FleetError(
                ErrorCode.VERSION_REVOKED,
                f"version {version} is revoked by the publisher of {found[1].transfer.source.printable_path}",
                hint="Take another version.",
            )
        return None

    def without_revoked(self, source: Source) -> dict[VersionKey, SourceInstance]:
        """A mirror that is behind still offers them, and so does a local folder."""
        instances = source.instances
        self._known()
        if not any(key in instances for key in self._revoked):
            return instances
        return {key: instance for key, instance in instances.items() if key not in self._revoked}

    def warn_of_installed(self, installed: Installed) -> None:
        """Of the one that runs, and the one that is next in line. An older one goes when its room is needed."""
        for version in self.revoked():
            if installed.is_booted(version) and installed.has_any(version):
                self._machine.warn(f"version {version} is revoked, and this host runs it. Move it to another version")
            elif same_version(version, installed.current_version()):
                self._machine.warn(f"version {version} is revoked, and is installed. Remove it with state: absent")

    def revoked(self) -> list[str]:
        self._known()
        return sort_versions(version for version, _source in self._revoked.values())

    def stepping_stones(self) -> list[str]:
        return sort_versions({version for facts in self._known() for version in facts.stepping_stones})

    def _known(self) -> list[Facts]:
        return self._learn([source.facts() for source in self._sources]) if self._facts is None else self._facts

    def ask_briefly(self, *, is_installed: bool) -> None:
        """An outage must not stop what needs no download, nor any fault of a source the return to an older version."""
        seen: list[Facts | None] = []
        silent = set()
        for source in self._sources:
            try:
                seen.append(None if _place(source) in silent else source.facts(is_brief=True))
            except FleetError as error:
                if not is_installed and error.code not in _NO_NEWS:
                    raise
                self._machine.warn(f"only the recalls that this host has seen before are known: {error.message}")
                silent.add(_place(source))
                seen.append(None)
        self._learn(seen)

    def _learn(self, seen: Sequence[Facts | None]) -> list[Facts]:
        """`seen` has None for each source that was not read."""
        memory, news = self._load(), _Memory()
        self._facts, self._revoked, self.all_answered = [], {}, None not in seen
        for source, current in zip(self._sources, seen):
            key = _place(source), source.is_verified
            facts = merge_facts([*_earlier(memory, source, current), current or Facts()])
            self._facts.append(facts)
            for version in facts.revoked:
                if _is_about(source, version, facts):
                    self._revoked.setdefault(version_key(version), (version, source))
            # The times are many, and a mirror that is behind can only make a release seem younger.
            kept = replace(facts, published={})
            if current and (facts.recalls or facts.stepping_stones or key in memory) and kept != memory.get(key):
                news[key] = kept
        if news and not self._machine.check_mode:
            self._remember(news)
        return self._facts

    def _load(self) -> _Memory:
        try:
            return _STORE.read(self._machine.root.resolve(_PATH)) or {}
        except (OSError, FleetError) as error:
            self._machine.warn(f"only the sources can tell what is revoked: {as_fleet_error(error).message}")
            return {}

    def _remember(self, news: _Memory) -> None:
        """A run that only reads has no lock on the host, so the file has one of its own."""
        path = self._machine.root.resolve(_PATH, follow=False)
        try:
            durable.make_directories(os.path.dirname(path))
            with contextlib.ExitStack() as stack:
                descriptor = os.open(os.path.dirname(path), os.O_RDONLY)
                stack.callback(os.close, descriptor)
                wait_for_lock(descriptor, _LOCK_TIMEOUT)
                memory = self._load()
                memory.update((key, merge_facts([memory.get(key, Facts()), facts])) for key, facts in news.items())
                sources = [
                    {"place": place, "verified": verified, "facts": facts_as_json(facts)}
                    for (place, verified), facts in memory.items()
                ]
                _STORE.write(path, {"sources": sources})
        except OSError as error:
            self._machine.warn(f"the host cannot remember what is revoked: {as_fleet_error(error).message}")


def _parse(document: Any) -> _Memory:
    return {(one["place"], one["verified"]): facts_from_json(one["facts"]) for one in document["sources"]}


_STORE = Store(1, _parse, limit=MAX_FACTS_SIZE)


def _place(source: Source) -> str:
    return source.transfer.source.printable_path.rstrip("/")


def _earlier(memory: _Memory, source: Source, current: Facts | None) -> list[Facts]:
    """What was seen of this repository, also at another address. What nobody vouched for cannot lift a recall."""
    trusted = {key: facts for key, facts in memory.items() if key[1] or not source.is_verified}
    same_place = [facts for (place, _verified), facts in trusted.items() if place == _place(source)]
    repositories = {facts.repository for facts in (*same_place, current) if facts}
    if trusted and current and not current.repository:
        # A copy from before the first facts is known by the files that it still offers.
        offered = {(one.payload.name, one.payload.sha256) for one in source.scan() if one.payload.sha256}
        repositories.update(facts.repository for facts in trusted.values() if offered & facts.withheld.items())
    return [facts for facts in trusted.values() if facts.repository in repositories]


def _is_about(source: Source, version: str, facts: Facts) -> bool:
    """A repository may serve other products, whose versions happen to be spelt alike."""
    files = facts.recalls[version].files
    matches = (match_first(source.transfer.source.match_pattern, name) for name in files)
    return not files or any(fields and same_version(fields.version, version) for fields in matches)
