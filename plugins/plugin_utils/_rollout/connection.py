"""A host, as its steps reach it through the connection of an Ansible task."""

from __future__ import annotations

import contextlib
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import FrameType
from typing import Any, TypeVar

from ansible.errors import AnsibleConnectionFailure, AnsibleError

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._trial.protocol import Step
from ...module_utils._values import plain as plain_data
from .._ansible import Ansible
from .._runtime.ensure import HostRuntime
from .._typed import from_plain
from .remote import Unreachable
from .report.terminal import plain
from .run_state import HostState

_R = TypeVar("_R")
_MODULE = "imagefleet.linux.rollout_host"
_LONGEST_MESSAGE = 2000
_SSH_FAILED = 255


class _Silence(BaseException):
    """Not an Exception, so that the retry loops of connection plugins let it through."""


class Connection:
    def __init__(
        self, ansible: Ansible, host: HostState, module_options: Mapping[str, Any], *, only_reads: bool = False
    ) -> None:
        self._ansible, self._host, self._options = ansible, host, module_options
        for path in host.facts.values():
            ansible.use_python(path)
        self._runtime = HostRuntime(ansible, host.warn, is_temporary=only_reads)
        self.is_local = ansible.is_local

    def step(self, step: Step, result: type[_R], timeout: int, **options: Any) -> _R:
        arguments = {
            key: value for key, value in {**self._options, "step": step, **options}.items() if value is not None
        }
        with self._talking(timeout):
            answer = self._runtime.run_module(_MODULE, plain_data(arguments))
            self._ansible.clean_up()
        self._host.facts = self._ansible.python_fact
        self._host.changed |= self._runtime.changed
        if answer.get("failed"):
            raise _failure(answer)
        for note in answer["notes"]:
            self._host.warn(str(note))
        return from_plain(result, answer)

    def shell(self, command: str, timeout: int) -> tuple[int, str, str]:
        try:
            with self._talking(timeout):
                # Ansible appends to the last line, which may end in & or in a comment.
                result = self._ansible.run_command(f"({command}\n)")
        except FleetError as error:
            # Half-way through a boot or a shutdown, sudo fails in many ways.
            raise Unreachable(plain(str(error))) from error
        # A shared SSH connection that outlives the host's reboot would hang the next command.
        self._ansible.reset_connection()
        return result.status, result.stdout.decode(errors="replace"), result.stderr

    def after_reboot(self) -> None:
        self._runtime.after_reboot()

    @contextlib.contextmanager
    def watching(self, command: str, interval: int, report: Callable[[str], None]) -> Iterator[None]:
        watcher, done = self._ansible.for_another_thread(), threading.Event()

        def watch() -> None:
            while interval and not done.wait(interval):
                with contextlib.suppress(AnsibleError):
                    output = watcher.run_command(command).stdout.decode(errors="replace")
                    if not done.is_set():
                        report(output)

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            if frame := sys._current_frames().get(thread.ident or 0):
                _end_programs(traceback.walk_stack(frame))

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
            _end_programs(traceback.walk_tb(error.__traceback__))
            self._ansible.reset_connection()
            raise Unreachable(plain(str(error))[:_LONGEST_MESSAGE] or f"no answer within {timeout} seconds") from None
        except AnsibleError as error:
            raise FleetError(ErrorCode.MODULE_FAILED, str(error)) from error
        finally:
            signal.alarm(0)
            signal.signal(signal.SIGALRM, handler)
            # A reboot may empty the host's temporary directory, so none is kept from one step to the next.
            self._ansible.forget_temporary_directory()


def _end_programs(frames: Iterable[tuple[FrameType, int]]) -> None:
    """A connection plugin that is abandoned leaves its ssh running, and only its frames know of that process."""
    for frame, dummy in frames:
        for value in list(frame.f_locals.values()):
            if isinstance(value, subprocess.Popen):
                with contextlib.suppress(OSError):
                    value.terminate()


def _failure(answer: Mapping[str, Any]) -> Exception:
    message = str(answer.get("msg", "the module failed"))
    if "error" not in answer and (output := answer.get("module_stderr") or answer.get("module_stdout")):
        # What the host said, such as "sudo: not found", tells more than Ansible's words about it.
        message = f"the module gave no result; the host said: {str(output).strip()[-_LONGEST_MESSAGE:]}"
    # The connection broke under the module, as it does when a host goes down.
    if answer.get("rc") == _SSH_FAILED:
        return Unreachable(message)
    code = answer.get("error")
    return FleetError(ErrorCode(code) if code in ErrorCode.choices() else ErrorCode.MODULE_FAILED, message)
