"""One component's plan as part of a run: its downloads, then its files as edits, and last what cannot be undone."""

from __future__ import annotations

import contextlib
import functools
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from .._errors import ErrorCode, FleetError
from .._payload.downloader import Downloader
from .._payload.options import DownloadOptions
from .._system.files import durable
from .._system.files.config_files import ConfigTree
from .._system.files.edits import Downloads, Journal, Step
from .._system.files.lock import DEFAULT_LOCK_TIMEOUT
from .._system.files.planned import Content, Link, Moved, Retired, Special
from .._system.files.root import STATE_DIRECTORY, Root
from .._system.machine import Machine
from .._sysupdate.apply.applier import Applier
from .._sysupdate.apply.install_database import record_patterns
from .._sysupdate.apply.notifier import Notifier
from .._sysupdate.definitions.catalog import Catalog
from .._sysupdate.plan import boot_counters
from .._sysupdate.plan.actions import Acquire, Action, Commit, Name, Relink, Remove, Seal, target_of
from .._sysupdate.plan.wanted import Plan
from .._sysupdate.state.installed import read_installed
from .._sysupdate.state.instance import Instance, State
from .._sysupdate.state.names import REMOVED_PREFIX, temporary_path
from .._sysupdate.state.owners import Owners
from .._sysupdate.state.receipts import Receipts
from .._sysupdate.state.snapshot import Snapshot
from .._sysupdate.state.targets.interface import Target
from .._sysupdate.state.targets.tree import TreeTarget


class ComponentRun:
    """`actions` are those of the plan. Once the images are there, a boot entry among them may have another name."""

    def __init__(self, snapshot: Snapshot, plan: Plan, downloader: Downloader, lock_timeout: float) -> None:
        self._snapshot, self._downloader, self._lock_timeout = snapshot, downloader, lock_timeout
        self._machine, self._menu = snapshot.catalog.machine, plan.installed.menu
        self.plan, self.actions = plan, list(plan.actions)
        self._fetched: dict[str, str] = {}
        self._notifier = Notifier(self._machine, plan.installed, plan.completes, plan.actions)

    @property
    def notified(self) -> list[str]:
        return self._notifier.sockets

    def fetch(self, journal: Journal) -> None:
        """Under no final name. Only an old version whose room is needed goes now, and that cannot be undone."""
        if not (acquires := self._acquires):
            return
        journal.may_make(self._machine.root.resolve(STATE_DIRECTORY))
        for acquire in acquires:
            if not acquire.slot:
                journal.may_make(os.path.dirname(acquire.new.temporary))
        journal.on_undo(lambda: self._applier.discard(acquires, journal.cause))
        end = max(number for number, action in enumerate(self.actions) if isinstance(action, Acquire))
        try:
            self._applier.apply(self.actions[: end + 1])
        finally:
            gone = [one.instance for one in self._applier.done if isinstance(one, Remove)]
            journal.lost += [f"{one.name} was removed to make room" for one in gone if one.state is State.INSTALLED]
        self._fetched = {acquire.new.path: acquire.new.temporary for acquire in acquires}
        if journal.is_lasting:
            journal.add(Downloads([acquire.new.temporary for acquire in acquires if not acquire.slot]))
        self.actions = [
            boot_counters.as_found(one, self._menu) if isinstance(one, (Name, Commit)) else one for one in self.actions
        ]

    def fetch_for_a_look(self, resources: contextlib.ExitStack) -> None:
        """For check mode: the extensions that need no download are unpacked outside the root."""
        for new in (acquire.new for acquire in self._acquires if not acquire.slot):
            if new.target.extension_kinds and new.payload.location.startswith(("/", "file:")):
                scratch = os.path.realpath(resources.enter_context(tempfile.TemporaryDirectory()))
                copy = replace(new, target=replace(new.target, location=scratch))
                elsewhere = replace(self._machine.quiet, root=Root(scratch))
                try:
                    Applier(elsewhere, self._downloader, self._lock_timeout, None).apply([Acquire(copy)])
                    self._fetched[new.path] = copy.temporary
                except FleetError as error:
                    if error.code is not ErrorCode.NO_SPACE:
                        raise

    def edits(self) -> dict[str, Content]:
        """By real path, in the plan's order."""
        edits: dict[str, Content] = {}
        for path, content in (edit for action in self.actions for edit in self._edits_of(action)):
            edits.pop(path, None)
            edits[path] = content
        return edits

    def begin(self, journal: Journal) -> None:
        """Before the edits, since a boot entry among them needs its partitions."""
        journal.may_make(self._machine.root.resolve(STATE_DIRECTORY))
        if not journal.is_lasting:
            journal.on_undo(self._notifier.take_back)
        elif self.actions or self.notified:
            journal.add(self._as_step())
        self._notifier.remember()
        for action in self.actions:
            if isinstance(action, (Name, Commit)) and target_of(action).table:
                journal.has_begun = True
                journal.on_undo(functools.partial(self._empty_slot, action))
                self._applier.apply([action])

    def finish(self) -> None:
        """After the merge, when nothing is mounted any more that is deleted here."""
        receipts, rest = Receipts(self._machine.root), list[Action]()
        for action in self.actions:
            target = target_of(action)
            if isinstance(action, (Name, Commit)):
                receipts.forget(target, action.new.name if isinstance(action, Name) else action.instance.name)
                rest += _seal_of(action)
            elif isinstance(action, Remove) and _is_edit(action):
                receipts.forget(target, action.instance.name)
                durable.prune_directories(os.path.dirname(action.instance.path), stop_at=target.location)
            elif not isinstance(action, (Relink, Acquire)):
                rest.append(action)
        self._applier.apply(rest)
        record_patterns(self._machine, self.plan.installed.component, self.actions)
        self._notifier.tell(self.actions)

    def hand_over(self, *, tells: bool) -> None:
        """In place of `finish`, which the step of a lasting journal does later. Before a boot, it `tells` at once."""
        leftovers = [one for one in self.actions if isinstance(one, Remove) and not (_is_edit(one) or _is_slot(one))]
        self._applier.apply(leftovers)
        record_patterns(self._machine, self.plan.installed.component, self.actions)
        if tells:
            self._notifier.tell(self.actions)

    def _as_step(self) -> Transferred:
        arrivals = [one for one in self.actions if isinstance(one, (Name, Commit))]
        removals = [one for one in self.actions if isinstance(one, Remove) and (_is_edit(one) or _is_slot(one))]
        seals = [one for one in self.actions if isinstance(one, Seal)] + [
            it for one in arrivals for it in _seal_of(one)
        ]
        return Transferred(
            self.plan.installed.component,
            self.plan.completes,
            [(target_of(one).transfer.name, one.name) for one in arrivals],
            [(one.target.transfer.name, one.instance.name) for one in removals],
            [(one.target.transfer.name, one.instance.name) for one in seals],
        )

    @property
    def _acquires(self) -> Sequence[Acquire]:
        return [action for action in self.actions if isinstance(action, Acquire)]

    @functools.cached_property
    def _applier(self) -> Applier:
        return Applier(self._machine, self._downloader, self._lock_timeout, self._menu)

    def _edits_of(self, action: Action) -> Iterator[tuple[str, Content]]:
        target = target_of(action)
        is_tree = isinstance(target, TreeTarget)
        if isinstance(action, Relink) and (link := target.link):
            destination = action.destination and os.path.relpath(action.destination, os.path.dirname(link.path))
            yield link.path, Link(destination) if destination else Special.ABSENT
        elif isinstance(action, Remove) and _is_edit(action):
            # Under this name, any later update clears away what a killed run has left.
            yield (
                action.instance.path,
                Retired(temporary_path(action.instance.path, os.urandom(8).hex(), REMOVED_PREFIX)),
            )
        elif isinstance(action, Name) and not target.table:
            yield os.path.join(target.location, action.name), Moved(self._fetched.get(action.new.path), is_tree)
        elif isinstance(action, Commit) and not target.table:
            yield os.path.join(target.location, action.name), Moved(action.instance.path, is_tree)
            yield action.instance.path, Special.ABSENT

    def _empty_slot(self, action: Name | Commit) -> None:
        name = target_of(action).transfer.name
        for target in self._snapshot.read_again().targets:
            named = [one for one in target.having(State.INSTALLED) if one.name == action.name]
            self._applier.apply([Remove(target, one) for one in named if target.transfer.name == name])


@dataclass(frozen=True)
class Transferred(Step):
    """What a later process must do for a component, beside its edits. Each instance is its transfer and its name."""

    component: str | None
    versions: Sequence[str]
    arrived: Sequence[Sequence[str]]
    removed: Sequence[Sequence[str]]
    sealed: Sequence[Sequence[str]]

    def undo(self, journal: Journal) -> None:
        self._settle(journal.machine, self.arrived, ())

    def finish(self, journal: Journal) -> None:
        self._settle(journal.machine, self.removed, self.sealed)

    def _settle(self, machine: Machine, going: Sequence[Sequence[str]], sealed: Sequence[Sequence[str]]) -> None:
        catalog, receipts = (
            Catalog(machine.quiet, ConfigTree(machine.root), component=self.component),
            Receipts(machine.root),
        )
        installed = read_installed(catalog, catalog.readable_transfers(), Owners(catalog, None, stand_in=False))
        actions: list[Action] = []
        for target in installed.targets[::-1]:
            for name in _names_in(target, (*self.arrived, *self.removed)):
                receipts.forget(target, name)
            for name in () if target.table else _names_in(target, going):
                durable.prune_directories(os.path.dirname(f"{target.location}/{name}"), stop_at=target.location)
            for one in target.having(State.INSTALLED):
                actions += [Remove(target, one)] if target.table and one.name in _names_in(target, going) else []
                actions += [Seal(target, one)] if one.name in _names_in(target, sealed) else []
        with Downloader(machine, DownloadOptions.from_params({})) as downloader:
            Applier(machine, downloader, DEFAULT_LOCK_TIMEOUT, installed.menu).apply(actions)
        Notifier(machine, installed, self.versions, ()).tell(())


def _names_in(target: Target, instances: Sequence[Sequence[str]]) -> list[str]:
    return [name for transfer, name in instances if transfer == target.transfer.name]


def _is_slot(removal: Remove) -> bool:
    return removal.instance.partition is not None and removal.instance.state is State.INSTALLED


def _is_edit(removal: Remove) -> bool:
    """A slot is emptied at the end. So is a temporary file deleted, which no merge sees."""
    instance = removal.instance
    is_hidden = os.path.basename(instance.path).startswith(durable.TEMPORARY_PREFIX)
    return not instance.partition and not (is_hidden and instance.state is State.LEFTOVER)


def _seal_of(action: Name | Commit) -> list[Seal]:
    """An immutable directory cannot be renamed, so a tree is sealed only once it is sure to stay."""
    target = target_of(action)
    is_asked = action.instance.unsealed if isinstance(action, Commit) else action.new.fields.read_only
    tree = Instance("", action.name, State.INSTALLED, os.path.join(target.location, action.name))
    return [Seal(target, tree)] if is_asked and isinstance(target, TreeTarget) else []
