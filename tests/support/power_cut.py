"""Records what a run does to the files below a root, and rebuilds each state that a power cut could leave.

The model is what POSIX promises and no more. A change to a file is safe once that file is synced, and a change to a
directory once that directory is. Any part of what is not safe may be lost, so later changes can outlive earlier ones.
A rename is all or nothing. A write can tear at any sector.
"""

import itertools
import os
import random
import stat
import sys
from collections import namedtuple
from contextlib import contextmanager
from pathlib import Path

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._payload import progress
from ansible_collections.imagefleet.linux.plugins.module_utils._system.disk import zero
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files import trees

SECTOR = 512
EMPTY_SECTOR = bytes(SECTOR)
EXHAUSTIVE_UP_TO = 5
RANDOM_SUBSETS = 8

# `needs` has the nodes that must be synced before the change is safe.
Change = namedtuple("Change", "kind node arguments needs")
Sync = namedtuple("Sync", "node caller")


class State:
    """Nodes by number. A directory maps names to numbers, a symlink is a string, and a file a size and its sectors."""

    def __init__(self, nodes):
        self.nodes = dict(nodes)

    def apply(self, change):
        old = self.nodes[change.node]
        if change.kind == "write":
            number, start, data = change.arguments
            sector = old[1].get(number, EMPTY_SECTOR)
            sectors = {**old[1], number: sector[:start] + data + sector[start + len(data) :]}
            self.nodes[change.node] = (max(old[0], number * SECTOR + start + len(data)), sectors)
        elif change.kind == "truncate":
            size = change.arguments
            sectors = {
                n: data[: size - n * SECTOR].ljust(SECTOR, b"\0") for n, data in old[1].items() if n * SECTOR < size
            }
            self.nodes[change.node] = (size, sectors)
        else:
            for directory, name, node in change.arguments:
                entries = {other: number for other, number in self.nodes[directory].items() if other != name}
                self.nodes[directory] = entries if node is None else {**entries, name: node}

    def content(self, node=0):
        """Hashable, and equal for states that look the same."""
        value = self.nodes[node]
        if isinstance(value, dict):
            return frozenset((name, self.content(child)) for name, child in value.items())
        if isinstance(value, str):
            return value
        return value[0], frozenset(item for item in value[1].items() if item[1] != EMPTY_SECTOR)

    def build(self, path, node=0):
        value = self.nodes[node]
        if isinstance(value, dict):
            path.mkdir()
            for name, child in value.items():
                self.build(path / name, child)
        elif isinstance(value, str):
            path.symlink_to(value)
        else:
            with open(path, "wb") as file:
                for number, data in sorted(value[1].items()):
                    file.seek(number * SECTOR)
                    file.write(data)
                file.truncate(value[0])


class Recorder:
    """`fail_at` is the number of a system call to fail with `error`, in place of making it."""

    def __init__(self, root, *, fail_at=None, error=None):
        self.root = Path(root)
        self.events = []
        self.calls = 0
        self._fail_at, self._error = fail_at, error
        self._numbers, self._born = {}, []
        self._scan(self.root)
        self._now = State(enumerate(self._born))

    @contextmanager
    def recording(self):
        with pytest.MonkeyPatch.context() as patch:
            # Progress records come from a timer, and would make each recording differ.
            patch.setattr(progress.Record, "save", lambda *_: None)
            for name in ("pwrite", "ftruncate", "fsync", "open", "mkdir", "symlink", "rename", "unlink", "rmdir"):
                patch.setattr(os, name, self._watched(name, getattr(os, name)))
            patch.setattr(trees, "sync_file_system", self._watched("syncfs", trees.sync_file_system))
            patch.setattr(zero, "zero_range", self._watched("zero", zero.zero_range))
            yield self

    def saw_everything(self):
        return self._now.content() == Recorder(self.root)._now.content()

    def crash_states(self, *, without_syncs_from=()):
        """Each distinct state once. `without_syncs_from` names source files whose syncs are taken out."""
        safe = State(enumerate(self._born))
        waiting, seen = [], set()
        events = [e for e in self.events if not (isinstance(e, Sync) and e.caller in without_syncs_from)]
        for event in [*events, Sync(None, "")]:
            if isinstance(event, Change):
                waiting.append(event)
                continue
            # Any earlier moment since the last sync is a prefix of these changes, and so one of the subsets.
            for subset in _subsets(len(waiting)):
                state = State(safe.nodes)
                for index in subset:
                    state.apply(waiting[index])
                if (content := state.content()) not in seen:
                    seen.add(content)
                    yield state
            waiting = [one._replace(needs=set() if event.node is None else one.needs - {event.node}) for one in waiting]
            for change in waiting:
                if not change.needs:
                    safe.apply(change)
            waiting = [change for change in waiting if change.needs]

    def kill_states(self):
        """What a kill leaves just before each sync: all that was done, since the kernel still has it."""
        state = State(enumerate(self._born))
        for event in self.events:
            if isinstance(event, Change):
                state.apply(event)
            else:
                yield State(state.nodes)

    def _scan(self, path):
        number = self._register(path, None)
        if path.is_symlink():
            self._born[number] = os.readlink(path)
        elif path.is_dir():
            self._born[number] = {child.name: self._scan(child) for child in path.iterdir()}
        else:
            data = path.read_bytes()
            blocks = (start for start in range(0, len(data), 1 << 16) if data[start : start + (1 << 16)].strip(b"\0"))
            starts = (start for block in blocks for start in range(block, min(block + (1 << 16), len(data)), SECTOR))
            sectors = {start // SECTOR: data[start : start + SECTOR].ljust(SECTOR, b"\0") for start in starts}
            self._born[number] = (len(data), {n: sector for n, sector in sectors.items() if sector != EMPTY_SECTOR})
        return number

    def _register(self, path, value):
        self._numbers[os.lstat(path).st_ino] = len(self._born)
        self._born.append(value)
        return len(self._born) - 1

    def _node(self, path):
        return self._numbers[os.lstat(path).st_ino]

    def _watched(self, name, real):
        def call(*arguments, **options):
            subject = arguments[1] if name == "symlink" else arguments[0]
            path = os.readlink(f"/proc/self/fd/{subject}") if isinstance(subject, int) else os.fspath(subject)
            only_opens = name == "open" and (not arguments[1] & os.O_CREAT or os.path.lexists(path))
            if only_opens or not f"{path}/".startswith(f"{self.root}/"):
                return real(*arguments, **options)
            self.calls += 1
            if self.calls == self._fail_at:
                raise OSError(self._error, os.strerror(self._error), None if isinstance(subject, int) else path)
            result = real(*arguments, **options)
            caller = sys._getframe(1)
            caller = caller.f_back if caller.f_code.co_name == "sync_file" else caller
            self._note(name, Path(path), arguments, result, os.path.basename(caller.f_code.co_filename))
            return result

        return call

    def _note(self, name, path, arguments, result, caller):
        if name in ("fsync", "syncfs"):
            self.events.append(Sync(self._node(path) if name == "fsync" else None, caller))
        elif name == "pwrite":
            self._write(self._node(path), arguments[2], bytes(arguments[1][:result]))
        elif name == "zero":
            self._write(self._node(path), arguments[1], bytes(arguments[2]))
        elif name == "ftruncate":
            self._change("truncate", self._node(path), arguments[1], {self._node(path)})
        elif name == "rename":
            new = Path(arguments[1])
            self._enter((path, None), (new, self._node(new)))
        elif name in ("unlink", "rmdir"):
            self._enter((path, None))
        else:
            mode = os.lstat(path).st_mode
            value = {} if stat.S_ISDIR(mode) else os.readlink(path) if stat.S_ISLNK(mode) else (0, {})
            node = self._register(path, value)
            self._now.nodes[node] = value
            self._enter((path, node))

    def _enter(self, *entries):
        entries = [(self._node(path.parent), path.name, node) for path, node in entries]
        self._change("entries", 0, entries, {directory for directory, _, _ in entries})

    def _write(self, node, offset, data):
        while data:
            number, start = divmod(offset, SECTOR)
            piece, data = data[: SECTOR - start], data[SECTOR - start :]
            size, sectors = self._now.nodes[node]
            offset += len(piece)
            if offset > size or sectors.get(number, EMPTY_SECTOR)[start : start + len(piece)] != piece:
                self._change("write", node, (number, start, piece), {node})

    def _change(self, *fields):
        self.events.append(Change(*fields))
        self._now.apply(self.events[-1])


def _subsets(count):
    """All of them for a few changes. For more: each prefix, each single loss, each lone survivor and some by chance."""
    everything = range(count)
    if count <= EXHAUSTIVE_UP_TO:
        return [subset for size in range(count + 1) for subset in itertools.combinations(everything, size)]
    chance = random.Random(count)
    return [
        *(everything[:end] for end in range(count + 1)),
        *([index for index in everything if index != lost] for lost in everything),
        *([index] for index in everything),
        *([index for index in everything if chance.random() < 0.5] for _ in range(RANDOM_SUBSETS)),
    ]
