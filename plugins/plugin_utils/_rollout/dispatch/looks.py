"""A look at a host that is not at work: one shell command, which reads its records and tries its checks once."""

from __future__ import annotations

import inspect
import json
import os
import pickle
import shlex
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from multiprocessing.connection import wait
from typing import Any

from ansible.errors import AnsibleError

from ....module_utils._errors import FleetError
from ....module_utils._system.files.root import STATE_DIRECTORY
from ....module_utils._system.machine import CommandResult
from ....module_utils._system.rollout_record import (
    BOOT_ID,
    HEARTBEAT,
    ON_ESP,
    SPARE_DIRECTORY,
    Claimant,
    Record,
    parse_record,
    parse_spare,
)
from ....module_utils._trial.checks import url_probe
from ....module_utils._trial.ledger import position_of
from ....module_utils._trial.protocol import HealthCheck
from ..._ansible import Ansible, divert_display, run_on_new_connection
from ..._marks import run_between_marks
from ..._services.kubernetes import read_node
from ..._services.settings import NodeSettings
from ..._shared_list import SharedList
from ..._text import plain
from ..fleet.endings import rival_at
from ..fleet.events import Sighted
from ..fleet.plan import NOTHING_KNOWN
from ..fleet.state import Sighting
from ..host.observation import Failure
from ..settings.host import HostSettings
from .child import Child
from .clock import Clock
from .liveness import is_taken

_AT_ONCE = 20
_TIMEOUT = 60
_SECOND_TRY_AFTER = 2
_LONGEST_QUOTE = 300
# By host. Each is unpacked only when that host is looked at.
_recipes = SharedList[tuple[str, bytes]]()


@dataclass(frozen=True)
class _Recipe:
    """`checks` may hold secrets, so they go to the host as a command's input, and never on its command line."""

    connection: Mapping[str, Any]
    records: str
    checks: str
    timeout: int
    node: NodeSettings | None


def remember(ansible: Ansible, host: str, settings: HostSettings) -> None:
    """How to look at the host that the task's connection leads to, from any process of the run."""
    checks = [
        check for check in map(HealthCheck.from_params, settings.checks) if check.url or check.command or check.unit
    ]
    pythons = [*filter(None, [ansible.pinned_python]), *ansible.python_fact.values(), "python3"]
    lines = [ansible.environment_script, *(_check_line(one, pythons) for one in checks)]
    connection = json.loads(json.dumps(ansible.describe_connection(), default=str))
    timeout = _TIMEOUT + sum(check.timeout for check in checks)
    recipe = _Recipe(connection, _records_script(settings), "\n".join(lines) if checks else "", timeout, settings.node)
    _recipes.append((host, pickle.dumps(recipe)))


class Looks:
    """Those that are under way."""

    def __init__(self, claimant: Claimant, clock: Clock) -> None:
        self._claimant, self._clock = claimant, clock
        self._known: dict[str, bytes] | None = None
        self._queue: deque[str] = deque()
        self._idle: list[Child] = []
        self._busy: dict[Child, tuple[str, float]] = {}

    def __bool__(self) -> bool:
        return bool(self._queue or self._busy)

    def start(self, hosts: Iterable[str]) -> None:
        self._queue.extend(hosts)

    def collect(self, seconds: float) -> list[Sighted]:
        """Waits for no longer than that."""
        self._known, found = dict(_recipes.read()) if self._known is None else self._known, []
        while self._queue and len(self._busy) < _AT_ONCE:
            if (name := self._queue.popleft()) not in self._known:
                found.append(Sighted(name, NOTHING_KNOWN))
                continue
            recipe, child = pickle.loads(self._known[name]), self._idle.pop() if self._idle else Child(self._look)
            child.send(recipe)
            self._busy[child] = name, self._clock.steady() + recipe.timeout
        ready = wait([child.pipe for child in self._busy], seconds) if self._busy else []
        for child, (name, deadline) in list(self._busy.items()):
            is_answer, answer = child.receive() if child.pipe in ready else (False, None)
            if not is_answer and self._clock.steady() < deadline:
                continue
            del self._busy[child]
            if isinstance(answer, Sighting):
                self._idle.append(child)
            else:
                child.kill()
                answer = _silent(answer.problem if isinstance(answer, Failure) else "it took too long")
            found.append(Sighted(name, answer))
        return found

    def close(self) -> None:
        for child in (*self._idle, *self._busy):
            child.kill()
        self._idle, self._busy = [], {}

    def _look(self, recipe: _Recipe) -> Sighting:
        """One lost packet or slow answer must not halt a run."""
        divert_display(lambda call: None)
        sighting = self._sighting(recipe)
        if sighting.is_silent or sighting.sickness:
            self._clock.sleep(_SECOND_TRY_AFTER)
            sighting = self._sighting(recipe)
        return sighting

    def _sighting(self, recipe: _Recipe) -> Sighting:
        def run(command: str) -> CommandResult:
            return run_on_new_connection(recipe.connection, command, recipe.checks)

        try:
            result = run_between_marks(run, recipe.records)
        except AnsibleError as error:
            return _silent(str(error))
        lines = [line.split("\t", 2) for line in result.stdout.decode(errors="replace").split("\n")]
        if ["end"] not in lines:
            return _silent(result.stderr or f"its shell exited {result.status}")
        try:
            sighting = sighting_from(lines, self._claimant)
            node = read_node(recipe.node) if recipe.node else None
        except (FleetError, ValueError) as error:
            return Sighting(f"it cannot be read: {plain(str(error))[:_LONGEST_QUOTE]}")
        if not node:
            return sighting
        sickness = sighting.sickness or ("" if node.is_ready else "its node is NotReady")
        return replace(sighting, sickness=sickness, is_cordoned=node.is_cordoned)


def sighting_from(lines: list[list[str]], own: Claimant) -> Sighting:
    facts = {words[0]: words[1] for words in lines if len(words) == 2 and words[1]}
    boot_id, records = facts.get("boot"), dict[str, Record]()
    files = [(words[1], words[2].encode()) for words in lines if len(words) == 3 and words[0] == "record"]
    for path, data in files:
        if SPARE_DIRECTORY not in path:
            records[os.path.basename(path)] = parse_record(path, data)
    for path, data in files:
        if SPARE_DIRECTORY in path and (spare := parse_spare(data, boot_id)):
            records[os.path.basename(path)] = spare
    heartbeat, uptime = (float(facts[key].split()[0]) if key in facts else None for key in ("heartbeat", "uptime"))
    return sighting_of(
        list(records.values()), boot_id, float(facts.get("now", 0)), heartbeat, uptime, own, facts.get("sick", "")
    )


def sighting_of(
    records: list[Record],
    boot_id: str | None,
    now: float,
    heartbeat: float | None,
    uptime: float | None,
    own: Claimant,
    failed_check: str,
) -> Sighting:
    sickness = failed_check and f"health check {plain(failed_check)} failed"
    position = position_of(records or [Record("")], boot_id, now, heartbeat, uptime)
    if is_taken(position, own):
        return Sighting(rival_at(replace(position, busy_with=None)), sickness, is_rival=True)
    outages = (
        *(f"its trial of {one.trial.version} is unfinished" for one in records if one.trial and one.trial.is_open),
        *("a rollout has left it drained" for one in records if one.drained),
        *("its record is lost" for one in records if one.is_lost),
    )
    return Sighting(next(iter(outages), ""), sickness)


def _silent(words: str) -> Sighting:
    return Sighting(f"it did not answer a look: {' '.join(plain(words).split())[:_LONGEST_QUOTE]}", is_silent=True)


def _records_script(settings: HostSettings) -> str:
    def path(inside: str) -> str:
        return shlex.quote(settings.path_on_host(inside))

    shared = (settings.module_options.get("boot_loader") or {}).get("shared_directory")
    on_esp = (f"{esp}/{ON_ESP}" for esp in ("/efi", "/boot/efi", "/boot"))
    places = filter(None, (*on_esp, STATE_DIRECTORY, shared, SPARE_DIRECTORY))
    return f"""say() {{ printf '\\n%s\\t%s\\n' "$@"; }}
say boot "$(cat {path(BOOT_ID)} 2>/dev/null)"; say now "$(date +%s)"
say heartbeat "$(date -r {path(HEARTBEAT)} +%s 2>/dev/null)"; say uptime "$(cat {path("/proc/uptime")} 2>/dev/null)"
for file in {" ".join(f"{path(place)}/rollout*.json" for place in places)}; do
  if [ -e "$file" ]; then printf 'record\\t%s\\t' "$file"; tr -d '\\n' <"$file" || echo unreadable; echo; fi
done
limit() {{ if command -v timeout >/dev/null; then timeout -s KILL "$@"; else shift; "$@"; fi; }}
eval "$secret"; echo end"""


def _check_line(check: HealthCheck, pythons: list[str]) -> str:
    if check.url:
        arguments = (check.url, list(check.status), check.contains, check.validate_certs, check.timeout)
        program = f"{inspect.getsource(url_probe)}\nraise SystemExit(9 if url_problem(*{arguments!r}) else 0)"
        # Any other status says only that this Python is not there.
        command = (
            f"(for python in {shlex.join(pythons)}; do printf %s {shlex.quote(program)} | $python -; "
            "case $? in 0) exit 0;; 9) exit 1;; esac; done; exit 0)"
        )
    else:
        argv = check.argv or ["systemctl", "is-active", "--quiet", "--", check.unit or ""]
        command = f"limit {check.timeout} env LC_ALL=C {shlex.join(argv)}"
    return f"{command} </dev/null >/dev/null 2>&1 || say sick {shlex.quote(plain(check.name))}"
