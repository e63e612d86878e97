"""Reboots a host, and waits for one that is silent."""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import Callable
from typing import TypeVar

from ...module_utils._errors import FleetError
from .preparation import reboot_objection
from .remote import Remote, Surroundings, Unreachable
from .run_state import HostState, Wait
from .settings.host import HostSettings

_R = TypeVar("_R")
_FIRST_PROBE_TIMEOUT, _LONGEST_PROBE_TIMEOUT = 30, 120
_LONGEST_POLL = 5.0
_MOST_FAILURES = 3


class Waiting:
    def __init__(self, host: HostState, settings: HostSettings, remote: Remote, around: Surroundings) -> None:
        self._host, self._settings, self._remote, self._around = host, settings, remote, around
        self._probe_timeout = _FIRST_PROBE_TIMEOUT

    @property
    def patience(self) -> int:
        """How long a silent host is waited for. With a guard, that takes in the guard's own way back."""
        settings, guarded = self._settings, self._host.guard and not self._host.going_back
        return settings.reboot_timeout + (settings.guard_deadline + settings.reboot_timeout if guarded else 0)

    def reboot(self) -> str:
        """Returns how the reboot was refused, if it was."""
        if objection := reboot_objection(self._settings, self._remote):
            return objection
        timeout = self._settings.reboot_timeout
        self._around.say("rebooting", is_detail=True)
        self._note(Wait("the reboot command to end", self._around.now() + timeout))
        # The connection may well go down before the command has answered.
        with contextlib.suppress(Unreachable):
            status, output, errors = self._remote.shell(self._settings.reboot_command, timeout)
            if 0 < status < 128:
                return f"the reboot command exited {status}: {(errors or output).strip()}"
        return ""

    def reconnect(self) -> str:
        """Waits for a new boot ID. Returns what is wrong if the host answers to the end with its old one."""
        host, deadline, delay = self._host, self._around.now() + self.patience, 0.2
        command = f"cat {shlex.quote(self._settings.path_on_host('/proc/sys/kernel/random/boot_id'))}"
        # A tree with no boot ID has no boot of its own to wait for.
        while host.boot_id is not None:
            boot_id, last_words = self._probe(command)
            if boot_id not in (None, host.boot_id):
                host.boot_id = boot_id
                break
            if self._around.now() >= deadline:
                if boot_id:
                    return f"it had not rebooted after {self.patience} seconds"
                host.running_version = None
                problem = f"it did not come back within {self.patience} seconds of its reboot"
                raise Unreachable(f"{problem}; the last thing that the connection said was: {last_words}")
            self._note(Wait("it to come back from its reboot", deadline, last_words))
            self._around.sleep(delay)
            delay = min(delay * 2, _LONGEST_POLL)
        self._remote.after_reboot()
        return ""

    def insist(self, attempt: Callable[[], _R]) -> _R:
        """A host that goes silent may be on its way back, and one that has just booted may not be ready."""
        deadline, failures = self._around.now() + self.patience, 0
        while True:
            try:
                return attempt()
            except Unreachable as error:
                if self._around.now() >= deadline:
                    raise
                self._note(Wait("it to answer again", deadline, str(error)))
                self._remote.after_reboot()
            except FleetError:
                failures += 1
                if failures == _MOST_FAILURES:
                    raise
            self._around.sleep(min(_LONGEST_POLL, self.patience / 10))

    def _probe(self, command: str) -> tuple[str | None, str]:
        started = self._around.now()
        try:
            status, output, errors = self._remote.shell(command, min(self._probe_timeout, self.patience))
        except Unreachable as error:
            # A host that is busy booting may need longer for every login than the first limit allows.
            if self._around.now() - started >= self._probe_timeout - 1:
                self._probe_timeout = min(2 * self._probe_timeout, _LONGEST_PROBE_TIMEOUT)
            return None, str(error)
        if status == 0 and output.split():
            return output.split()[-1], "it answers, but has not rebooted yet"
        return None, " ".join(f"{errors} {output}".split()) or f"a command ended with status {status}"

    def _note(self, wait: Wait) -> None:
        if wait != self._host.wait:
            self._host.wait = wait
            self._around.publish()
