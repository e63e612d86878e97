"""A host, as it is reached through the connection of an Ansible task. Each call is made by a child, with a deadline."""

from __future__ import annotations

import contextlib
import os
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from multiprocessing.connection import wait
from typing import Any, TypeVar

from ansible.errors import AnsibleConnectionFailure, AnsibleError

from ....module_utils._errors import ErrorCode, FleetError, as_fleet_error
from ....module_utils._system.machine import CommandResult
from ....module_utils._system.rollout_record import BOOT_ID, HEARTBEAT, SPARE_DIRECTORY
from ....module_utils._trial.protocol import Action, Reply, Request
from ....module_utils._values import plain as plain_data
from ..._ansible import Ansible
from ..._configure.declared import Declared, read_declared
from ..._configure.files import upload
from ..._progress import describe_progress, progress_command
from ..._runtime.ensure import HostRuntime
from ..._text import plain
from ..host.observation import Cause, Failure
from ..settings.host import HostSettings
from ..typed import from_plain
from .child import Child
from .clock import Clock
from .liveness import HEARTBEAT_INTERVAL
from .remote import selection_options

_R = TypeVar("_R")
_MODULES = {
    Action.SURVEY: "rollout_survey",
    Action.STATUS: "rollout_status",
    **dict.fromkeys((Action.CLAIM, Action.CLOSE, Action.NOTE), "rollout_mark"),
    Action.STAGE: "rollout_stage",
    **dict.fromkeys((Action.APPLY, Action.REVERT, Action.REINSTATE), "rollout_switch"),
    **dict.fromkeys((Action.LOOK, Action.CHECK, Action.FINALISE), "rollout_check"),
}
_WITH_EXTENSIONS = {
    **dict.fromkeys(("rollout_stage", "rollout_switch"), "rollout_switch_extensions"),
    **{name: f"{name}_extensions" for name in ("rollout_survey", "rollout_check")},
}
_FOR_MARKS = ("root", "component", "boot_loader")
_READING_VARIABLES = (Action.SURVEY, Action.STATUS, Action.STAGE, Action.APPLY, Action.ACTIVATE)
_LONGEST_MESSAGE = 2000
_SSH_FAILED = 255
_ATTENTION = 1.0
_SIDE_TIMEOUT = 60
# With a kernel loaded for kexec, or a tree in /run/nextroot, systemctl reboot would pass the boot loader by.
_FULL_REBOOT = "export SYSTEMCTL_SKIP_AUTO_KEXEC=1 SYSTEMCTL_SKIP_AUTO_SOFT_REBOOT=1"


@dataclass
class _Repeated:
    """A command that is run beside the calls."""

    command: str
    interval: float
    due: float
    report: Callable[[str], None]


class Connection:
    """While it waits, it calls `attend` each second and whenever one of the `watched` descriptors is readable.

    `warnings` and `changed` are those of the host's runtime, and `facts` name its Python.
    """

    def __init__(
        self,
        ansible: Ansible,
        options: Mapping[str, Any],
        clock: Clock,
        *,
        attend: Callable[[], None] = lambda: None,
        watched: Sequence[int] = (),
        only_reads: bool = False,
        declared: Declared | None = None,
    ) -> None:
        self._ansible, self._options, self._clock, self._attend, self._watched = (
            ansible,
            options,
            clock,
            attend,
            watched,
        )
        self.is_local, self.changed, self.warnings, self.has_extensions = ansible.is_local, False, list[str](), False
        self._runtime = HostRuntime(ansible, self.warnings.append, is_temporary=only_reads)
        self._declared = declared
        self._child: Child | None = None
        self._chores: list[Callable[[Connection], None]] = []
        self._repeated: list[_Repeated] = []
        self._side: Child | None = None
        self._at_side: _Repeated | None = None

    @property
    def facts(self) -> dict[str, str]:
        return self._ansible.python_fact

    def module(self, request: Request, result: type[_R], timeout: float) -> _R | Failure:
        name = _MODULES.get(request.action)
        applies = request.digest if request.action is Action.SURVEY else request.applies
        name = "rollout_declared" if not name or (applies and name != "rollout_mark") else name
        options = {key: value for key, value in self._options.items() if name != "rollout_mark" or key in _FOR_MARKS}
        arguments = plain_data(
            {key: value for key, value in {**options, "request": request}.items() if value is not None}
        )
        if name == "rollout_declared":
            return self._declared_step(request, arguments, result, timeout)
        merges = name in ("rollout_stage", "rollout_switch") and not request.reboots
        with_extensions = name in _WITH_EXTENSIONS and (self.has_extensions or merges)
        answer = self._call(
            timeout, Connection._run_module, _WITH_EXTENSIONS[name] if with_extensions else name, arguments
        )
        if not isinstance(answer, Failure) and answer.get("needs_downloader"):
            # What was staged is gone. The step has written to the record, and goes on from there.
            ticket = request.ticket and replace(request.ticket, stamp=answer["stamp"])
            arguments["request"] = plain_data(replace(request, ticket=ticket))
            answer = self._call(timeout, Connection._run_module, "rollout_stage", arguments)
        if isinstance(answer, Failure):
            return answer
        if answer.get("needs_extensions") and not with_extensions:
            self.has_extensions = True
            return self.module(request, result, timeout)
        return _failure(answer) if answer.get("failed") else from_plain(result, answer)

    def _declared_step(
        self, request: Request, arguments: dict[str, Any], result: type[_R], timeout: float
    ) -> _R | Failure:
        """The steps that lead back need nothing from the controller, not even its variables."""
        declared = None
        if request.digest and request.action in _READING_VARIABLES:
            try:
                declared = self._declared = self._declared or read_declared(self._ansible, self._options["root"])
            except (FleetError, OSError) as caught:
                return Failure(Cause.ERROR, str(as_fleet_error(caught)), as_fleet_error(caught).code)
            if declared.digest != request.digest:
                problem = "what is declared has changed since the plan; a template must render the same each time"
                return Failure(Cause.ERROR, problem, ErrorCode.INVALID_OPTION)
        answer = self._call(timeout, Connection._run_declared, arguments, declared)
        if request.action in (Action.APPLY, Action.ACTIVATE):
            # A connection that is open outlives the firewall rule or the setting of sshd that keeps all others out.
            self._chores.append(Connection._reset)
        if isinstance(answer, Failure):
            return answer
        return _failure(answer) if answer.get("failed") else from_plain(result, answer)

    def shell(self, command: str, timeout: float) -> CommandResult | Failure:
        result: CommandResult | Failure = self._call(timeout, Connection._run_command, command)
        # Half-way through a boot or a shutdown, sudo fails in many ways.
        return Failure(Cause.SILENCE, result.problem) if isinstance(result, Failure) else result

    def after_reboot(self) -> None:
        self._runtime.after_reboot()
        self._chores.append(Connection._forget_runtime)

    def pause(self, seconds: float, until: Callable[[], bool] = lambda: False) -> None:
        deadline = self._clock.steady() + seconds
        while not until() and (left := deadline - self._clock.steady()) > 0:
            self._wait(left, None)

    @contextlib.contextmanager
    def repeating(self, command: str, interval: float, report: Callable[[str], None]) -> Iterator[None]:
        repeated = _Repeated(command, interval, self._clock.steady() + interval, report)
        self._repeated += [repeated] if interval else []
        try:
            yield
        finally:
            self._repeated = [one for one in self._repeated if one is not repeated]
            if self._at_side is repeated:
                self._end_side()

    def close(self) -> None:
        self._end_side()
        if self._child:
            self._child.kill()
        self._child = None

    def _call(self, timeout: float, method: Callable[..., object], *arguments: object) -> Any:
        self._attend()
        child = self._child = self._child or Child(self._serve)
        child.send(self._chores, method, *arguments)
        self._chores, deadline = [], self._clock.steady() + timeout
        answer: Any = Failure(Cause.SILENCE, f"no answer within {timeout:g} seconds")
        # One more wait, since a controller that was suspended may find the answer waiting.
        while (is_ready := self._wait(left := deadline - self._clock.steady(), child)) or left > 0:
            if is_ready and (received := child.receive())[0]:
                answer = received[1]
                break
        if isinstance(answer, Failure):
            child.kill()
            self._child, self._chores = None, [Connection._reset]
            return answer
        value, facts, changed, warnings = answer
        for path in facts.values():
            self._ansible.use_python(path)
        self.changed |= changed
        self.warnings += [warning for warning in warnings if warning not in self.warnings]
        return value

    def _wait(self, seconds: float, child: Child | None) -> bool:
        """Returns whether the child has something to say."""
        now = self._clock.steady()
        if self._at_side and now > self._at_side.due + _SIDE_TIMEOUT:
            self._end_side()
        if not self._at_side and (due := next((one for one in self._repeated if one.due <= now), None)):
            self._side, self._at_side, due.due = self._side or Child(self._serve), due, now + due.interval
            self._side.send([], Connection._run_beside, due.command)
        side = self._side if self._at_side else None
        ready = wait([*(one.pipe for one in (child, side) if one), *self._watched], max(0, min(seconds, _ATTENTION)))
        self._attend()
        if side and self._at_side and side.pipe in ready and (received := side.receive())[0]:
            if isinstance(received[1], Failure):
                self._end_side()
            else:
                self._at_side.report(received[1][0])
                self._at_side = None
        return child is not None and child.pipe in ready

    def _end_side(self) -> None:
        if self._side:
            self._side.kill()
        self._side = self._at_side = None

    # In the child

    def _serve(
        self, chores: Sequence[Callable[[Connection], None]], method: Callable[..., object], *arguments: object
    ) -> object:
        try:
            for chore in chores:
                chore(self)
            value = method(self, *arguments)
        except AnsibleConnectionFailure as error:
            self._reset()
            value = Failure(Cause.SILENCE, plain(str(error))[:_LONGEST_MESSAGE])
        except AnsibleError as error:
            value = Failure(Cause.ERROR, str(error), ErrorCode.MODULE_FAILED)
        except (FleetError, OSError) as caught:
            value = Failure(Cause.ERROR, str(as_fleet_error(caught)), as_fleet_error(caught).code)
        # A reboot may empty the host's temporary directory, so none is kept from one call to the next.
        self._ansible.forget_temporary_directory()
        return value, self.facts, self._runtime.changed, self.warnings

    def _run_module(self, name: str, arguments: Mapping[str, Any]) -> Any:
        result = self._runtime.run_module(f"imagefleet.linux.{name}", arguments)
        self._ansible.clean_up()
        return {key: value for key, value in result.items() if key not in ("invocation", "exception")}

    def _run_declared(self, arguments: Mapping[str, Any], declared: Declared | None) -> Any:
        if not declared:
            return self._run_module("rollout_declared", arguments)
        given = {"options": declared.options, "digest": declared.digest, "family": declared.family}
        result = self._run_module("rollout_declared", {**arguments, "declared": given})
        while needed := result.get("uploads_needed"):
            self._ansible.forget_temporary_directory()
            upload(self._ansible, declared.images, needed)
            result = self._run_module("rollout_declared", {**arguments, "declared": given})
        return result

    def _run_command(self, command: str) -> CommandResult:
        result = self._ansible.run_command(command)
        # A shared SSH connection that outlives the host's reboot would hang the next command.
        self._reset()
        return result

    def _run_beside(self, command: str) -> str:
        with contextlib.suppress(AnsibleError):
            return self._ansible.run_command(command).stdout.decode(errors="replace")
        return ""

    def _reset(self) -> None:
        self._ansible.reset_connection()

    def _forget_runtime(self) -> None:
        self._ansible.forget_python()


class HostConnection(Connection):
    """The `Remote` of a real host."""

    def __init__(
        self, ansible: Ansible, settings: HostSettings, clock: Clock, progress_interval: int = 0, **more: Any
    ) -> None:
        super().__init__(ansible, selection_options(settings), clock, **more)
        self._settings, self._progress_interval = settings, progress_interval
        # A guess for the survey, which saves a second one where it is right.
        declares = any(
            map(ansible.variables.get, ("sysext_images", "sysupdate_features", "sysupdate_component_features"))
        )
        self.has_extensions = declares or bool(settings.components) or not settings.reboot

    def step(self, request: Request, timeout: float) -> Reply | Failure:
        return self.module(request, Reply, timeout)

    def reboot(self, boot_id: str | None, token: str, timeout: float) -> Failure | None:
        """Ansible may send a command again if ssh loses its answer, which here it often does."""
        directory, mark = self._path(SPARE_DIRECTORY), self._path(f"{SPARE_DIRECTORY}/reboot")
        lines = (
            f'[ "$(cat {self._path(BOOT_ID)} 2>/dev/null)" = {shlex.quote(boot_id or "")} ] || {{ echo 0; exit; }}',
            f'[ "$(cat {mark} 2>/dev/null)" != {shlex.quote(token)} ] || {{ echo 0; exit; }}',
            f"(mkdir -p {directory} && echo {shlex.quote(token)} >{mark}) 2>/dev/null",
            f"{_FULL_REBOOT}; ({self._settings.reboot_command}\n) 2>&1; printf '\\n%s\\n' $?",
        )
        result = self.shell("\n".join(lines), timeout)
        if isinstance(result, Failure):
            return result
        output, status = f"\n{result.stdout.decode(errors='replace').strip()}".rpartition("\n")[::2]
        if not status.isdigit():
            return Failure(Cause.SILENCE, " ".join(result.stderr.split()))
        problem = f"the reboot command exited {status}: {output.strip()[-_LONGEST_MESSAGE:]}"
        # From 128 on, the shutdown has ended the command.
        return Failure(Cause.ERROR, problem, ErrorCode.REBOOT_FAILED) if 0 < int(status) < 128 else None

    def boot_id(self, timeout: float) -> str | Failure:
        result = self.shell(f"cat {self._path(BOOT_ID)}", timeout)
        if isinstance(result, Failure):
            return result
        found = result.stdout.decode(errors="replace").strip() if result.status == 0 else ""
        return found or Failure(Cause.SILENCE, " ".join(result.stderr.split()) or f"a command exited {result.status}")

    def following_download(self, show: Callable[[str], None]) -> contextlib.AbstractContextManager[None]:
        def report(output: str) -> None:
            if text := describe_progress(output):
                show(text)

        return self.repeating(progress_command(self._settings.root), self._progress_interval, report)

    def keeping_claim(self) -> contextlib.AbstractContextManager[None]:
        command = f"mkdir -p {self._path(os.path.dirname(HEARTBEAT))} && touch {self._path(HEARTBEAT)}"
        return self.repeating(command, HEARTBEAT_INTERVAL, lambda output: None)

    def _path(self, path: str) -> str:
        return shlex.quote(self._settings.path_on_host(path))


def _failure(answer: Mapping[str, Any]) -> Failure:
    message = str(answer.get("msg", "the module failed"))
    if "error" not in answer and (output := answer.get("module_stderr") or answer.get("module_stdout")):
        # What the host said, such as "sudo: not found", tells more than Ansible's words about it.
        message = f"the module gave no result; the host said: {str(output).strip()[-_LONGEST_MESSAGE:]}"
    # The connection broke under the module, as it does when a host goes down.
    if answer.get("rc") == _SSH_FAILED:
        return Failure(Cause.SILENCE, message)
    code = answer.get("error")
    return Failure(Cause.ERROR, message, ErrorCode(code) if code in ErrorCode.choices() else ErrorCode.MODULE_FAILED)
