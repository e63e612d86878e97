"""A Remote over the connection of an Ansible action."""

from __future__ import annotations

import contextlib
import copy
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from ansible.errors import AnsibleConnectionFailure, AnsibleError

from ...module_utils._errors import ErrorCode, FleetError
from .._ansible import Ansible
from .._runtime.ensure import HostRuntime
from .remote import Unreachable
from .report.terminal import plain
from .run_state import HostRecord

_MODULE = "imagefleet.linux.rollout_host"
_LONGEST_MESSAGE = 2000


class _Silence(BaseException):
    """Not an Exception, so that the retry loops of connection plugins let it through."""


class ActionRemote:
    def __init__(
        self,
        action: Any,
        task_vars: dict[str, Any],
        host: HostRecord,
        module_options: dict[str, Any],
        say: Callable[[str], None],
    ) -> None:
        self._action, self._task_vars, self._host, self._options, self._say = (
            action,
            task_vars,
            host,
            module_options,
            say,
        )
        self._ansible = Ansible(action, task_vars)
        self._runtime = HostRuntime(self._ansible, host.warn)
        self.facts: dict[str, str] = {}
        self.is_local: bool = action._connection.transport == "local"

    def step(self, step: str, timeout: int, **options: Any) -> dict[str, Any]:
        arguments = {**self._options, "step": step, **options}
        with self._talking(timeout):
            given = {key: value for key, value in arguments.items() if value is not None}
            result = self._runtime.run_module(_MODULE, given)
            self._action._remove_tmp_path(self._action._connection._shell.tmpdir)
        self.facts.update(result.get("ansible_facts", {}), **self._ansible.python_fact)
        if result.get("failed"):
            details = "" if "error" in result else result.get("module_stderr") or result.get("module_stdout") or ""
            message = f"{result.get('msg', 'the module failed')} {details[-_LONGEST_MESSAGE:]}".strip()
            # The connection broke under the module, as it does when a host goes down.
            if result.get("rc") == 255:
                raise Unreachable(message)
            raise FleetError(ErrorCode(result.get("error", ErrorCode.MODULE_FAILED)), message)
        for note in result["notes"]:
            self._host.warn(note)
        return result

    def shell(self, command: str, timeout: int) -> tuple[int, str, str]:
        # Commands come only around a reboot, after which the host's Python may have another path.
        self._runtime.after_reboot()
        try:
            with self._talking(timeout):
                result = self._action._low_level_execute_command(command)
        except FleetError as error:
            # Half-way through a boot or a shutdown, sudo fails in many ways.
            raise Unreachable(str(error)) from error
        # A shared SSH connection that outlives the host's reboot would hang the next command.
        self._reset()
        return result["rc"], result["stdout"], result["stderr"]

    def say(self, text: str) -> None:
        self._say(plain(f"{self._host.name}: {text}"))

    @contextlib.contextmanager
    def watching(self, command: str, interval: int, report: Callable[[str], None]) -> Iterator[None]:
        # Connections and become plugins keep state for each command, so the thread gets copies.
        watcher = copy.copy(self._action)
        watcher._connection = copy.copy(self._action._connection)
        watcher._connection.become = copy.copy(self._action._connection.become)
        done = threading.Event()

        def watch() -> None:
            while interval and not done.wait(interval):
                with contextlib.suppress(AnsibleError):
                    output = watcher._low_level_execute_command(command)["stdout"]
                    if not done.is_set():
                        report(output)

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            done.set()

    @contextlib.contextmanager
    def _talking(self, timeout: int) -> Iterator[None]:
        """SSH waits for ever on a host that was cut off while connected, so every exchange has a time limit."""

        def give_up(*arguments: object) -> None:
            raise _Silence

        handler = signal.signal(signal.SIGALRM, give_up)
        signal.alarm(timeout)
        try:
            yield
        except (_Silence, AnsibleConnectionFailure) as error:
            signal.alarm(0)
            self._reset()
            raise Unreachable(plain(str(error))[:_LONGEST_MESSAGE] or f"no answer within {timeout} seconds") from None
        except AnsibleError as error:
            raise FleetError(ErrorCode.MODULE_FAILED, str(error)) from error
        finally:
            signal.alarm(0)
            signal.signal(signal.SIGALRM, handler)
            # A reboot may empty the host's temporary directory, so none is kept from one step to the next.
            self._action._connection._shell.tmpdir = None

    def _reset(self) -> None:
        if not self.is_local:
            with contextlib.suppress(AnsibleError):
                self._action._connection.reset()
