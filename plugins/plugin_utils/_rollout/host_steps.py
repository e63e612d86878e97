"""Takes one host through its wave. It runs until the host is done or the operator's tasks have to run."""

from __future__ import annotations

import contextlib
import math
import shlex
import time
from dataclasses import dataclass
from typing import Any

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._formats.versions import same_version
from .preparation import ending_on_failure, reboot_objection
from .remote import Remote, Unreachable
from .run_state import HostRecord
from .settings import HostSettings

# A step is a method of Journey, or names the operator's tasks and is left out where there are none.
_FORWARD = ("drain", "commit", "boot:next", "reboot", "verify", "checks", "boot:good", "confirm", "undrain", "close")
_BACK = ("reject", "boot:bad", "reboot", "verify", "checks", "undrain", "close")
_ROUTES = {
    "start": _FORWARD,
    "verify": _FORWARD[_FORWARD.index("verify") :],
    "undrain": ("undrain", "close"),
    "soak": ("verify", "checks", "close"),
    "return": ("drain", *_BACK),
    "reject": _BACK,
    "fell_back": _BACK,
}
_PROBE_TIMEOUT = 30
_LONGEST_POLL = 5.0
_MOST_FAILURES = 3


@dataclass(frozen=True)
class Hook:
    path: str
    title: str
    boot_state: str | None = None


class Journey:
    def __init__(self, host: HostRecord, settings: HostSettings, remote: Remote, *, forks: int) -> None:
        self._host, self._settings, self._remote, self._forks = host, settings, remote, forks

    def start(self) -> Hook | None:
        host = self._host
        host.started = host.started or time.time()
        host.outcome, host.down = None, host.down or host.start_at != "soak"
        if host.start_at == "fell_back":
            host.explain(self._fell_back())
        elif host.start_at == "reject":
            host.explain(f"an earlier run found {host.to_version} bad")
        self._take(host.start_at)
        return self._advance()

    def resume(self, failure: str | None) -> Hook | None:
        """Goes on after the operator's tasks; `failure` is their message if they failed."""
        with ending_on_failure(self._host):
            step = self._host.todo.pop(0)
            if failure is None:
                self._host.tries = 0
            else:
                self._hook_failed(step, failure)
        return self._advance()

    def context(self, hook: Hook) -> dict[str, Any]:
        """What the operator's tasks see as rollout_context."""
        return {
            "version": self._new_version,
            "previous_version": self._old_version,
            "going_back": self._host.going_back,
            "boot_state": hook.boot_state,
        }

    @property
    def _new_version(self) -> str | None:
        return self._host.from_version if self._settings.mode == "rollback" else self._host.to_version

    @property
    def _old_version(self) -> str | None:
        return self._host.to_version if self._settings.mode == "rollback" else self._host.from_version

    def _take(self, route: str) -> None:
        steps: list[str] = []
        for step in _ROUTES[route]:
            if step == "checks":
                steps += [f"check:{index}" for index in range(len(self._settings.task_checks))]
            elif step == "reboot":
                steps += ["reboot", "reconnect"] if self._settings.reboot else []
            elif hasattr(self, f"_{step}") or self._hook(step):
                steps.append(step)
        self._host.todo, self._host.tries = steps, 0
        self._host.going_back = "reject" in steps

    def _hook(self, step: str) -> Hook | None:
        name, detail = step.partition(":")[::2]
        if name == "check":
            check = self._settings.task_checks[int(detail)]
            return Hook(check.path, f"health check {check.name}")
        path = self._settings.hooks.get(name)
        return Hook(path, f"{name} tasks", detail or None) if path else None

    def _advance(self) -> Hook | None:
        with ending_on_failure(self._host):
            while self._host.todo:
                if hook := self._hook(self._host.todo[0]):
                    return hook
                getattr(self, f"_{self._host.todo.pop(0)}")()
        return None

    def _hook_failed(self, step: str, failure: str) -> None:
        host, hook = self._host, self._hook(step)
        problem = f"{hook.title if hook else step} failed: {failure}"
        if step.startswith("check:"):
            check = self._settings.task_checks[int(step.partition(":")[2])]
            if host.tries < check.retries:
                host.tries += 1
                host.todo.insert(0, step)
                time.sleep(check.delay)
            else:
                self._unhealthy(problem)
        elif step == "drain" and not host.survey["trial"]:
            self._give_up(problem, ErrorCode.HOOK_FAILED)
        else:
            raise FleetError(ErrorCode.HOOK_FAILED, problem)

    def _give_up(self, problem: str, code: str) -> None:
        """Nothing has been switched, so the host goes back into service as it is."""
        self._host.explain(problem)
        self._host.error = code
        self._host.todo = ["undrain", "abandon"] if self._hook("undrain") else ["abandon"]

    def _abandon(self) -> None:
        self._host.down = False
        self._host.end("failed")

    def _commit(self) -> None:
        host = self._host
        self._remote.say(f"switching from {host.from_version or 'nothing'} to {host.to_version}")
        host.changed = True
        try:
            result = self._remote.step("commit", self._settings.stage_timeout, version=host.to_version)
        except FleetError as error:
            self._give_up(str(error), error.code)
            return
        host.boot_id, host.guard = result["boot_id"], result["guard"]
        host.bytes_downloaded += result["bytes_downloaded"]
        if result["problems"]:
            self._unhealthy("; ".join(result["problems"]))

    def _reboot(self) -> None:
        if objection := reboot_objection(self._settings, self._remote):
            raise objection
        # The connection may well go down before the command has answered.
        with contextlib.suppress(Unreachable):
            status, output, errors = self._remote.shell(self._settings.reboot_command, self._settings.reboot_timeout)
            if 0 < status < 128:
                raise FleetError(
                    ErrorCode.REBOOT_FAILED, f"the reboot command exited {status}: {(errors or output).strip()}"
                )

    def _reconnect(self) -> None:
        if self._host.boot_id is None:
            # A tree with no boot ID has no boot of its own to wait for.
            return
        command = f"cat {shlex.quote(self._settings.root.rstrip('/') + '/proc/sys/kernel/random/boot_id')}"
        deadline, delay = time.monotonic() + self._patience, 0.2
        while True:
            try:
                status, output = self._remote.shell(command, min(_PROBE_TIMEOUT, self._patience))[:2]
                boot_id = output.split()[-1] if status == 0 and output.split() else None
            except Unreachable:
                boot_id = None
            if boot_id not in (None, self._host.boot_id):
                self._host.boot_id = boot_id
                return
            if time.monotonic() >= deadline:
                break
            time.sleep(delay)
            delay = min(delay * 2, _LONGEST_POLL)
        if boot_id:
            raise FleetError(ErrorCode.REBOOT_FAILED, f"it had not rebooted after {self._patience} seconds")
        self._host.running_version = None
        raise Unreachable(f"it did not come back within {self._patience} seconds of its reboot")

    @property
    def _patience(self) -> int:
        """How long a silent host is waited for. With a guard, that takes in the guard's own way back."""
        guarded = self._host.guard and not self._host.going_back
        return self._settings.reboot_timeout + (
            self._settings.guard_deadline + self._settings.reboot_timeout if guarded else 0
        )

    def _verify(self) -> None:
        host = self._host
        # Where none of the operator's tasks come between, one run of the module does the next steps as well.
        confirm = host.todo[0] == "confirm"
        close = host.todo[confirm] == "close"
        # The operator's tasks start only when the slowest host of the wave is back, so the guard must wait too.
        rounds = math.ceil((host.companions + 1) / self._forks) if host.companions and not confirm else 0
        try:
            result = self._insist(
                "verify",
                version=self._old_version if host.going_back else host.to_version,
                checks=[one for one in self._settings.checks if not (host.going_back and one.get("extensions"))],
                confirm=confirm,
                close=close,
                guard_extension=rounds * (self._patience + self._settings.check_time),
            )
        except FleetError as error:
            if host.going_back or not self._settings.reboot or host.start_at == "soak":
                raise
            # A version too broken to run a module cannot be marked bad from within; any reboot ends its trial.
            host.explain(f"{host.to_version} could not be checked: {error}")
            self._take("reject")
            host.todo[:0] = ["reboot", "reconnect"]
            return
        if self._runs_what_it_should(result):
            if result["problems"]:
                self._unhealthy("; ".join(result["problems"]))
            elif close:
                self._finish()
            elif confirm:
                host.todo.pop(0)

    def _confirm(self) -> None:
        close = self._host.todo[0] == "close"
        result = self._insist("confirm", version=self._host.to_version, close=close)
        if self._runs_what_it_should(result) and close:
            self._finish()

    def _runs_what_it_should(self, result: dict[str, Any]) -> bool:
        host = self._host
        host.running_version, host.boot_id = result["running"], result["boot_id"]
        if same_version(host.running_version, self._old_version if host.going_back else host.to_version):
            return True
        if host.going_back:
            raise FleetError(ErrorCode.NO_FALLBACK, f"it runs {host.running_version} and not {self._old_version}")
        host.explain(self._fell_back())
        self._take("fell_back")
        return False

    def _fell_back(self) -> str:
        host = self._host
        return f"it came up on {host.running_version}: {host.to_version} did not boot, or was not confirmed in time"

    def _unhealthy(self, problem: str) -> None:
        host = self._host
        if host.going_back:
            raise FleetError(
                ErrorCode.UNHEALTHY, f"it is unhealthy on {self._old_version} and stays drained: {problem}"
            )
        soaking = host.start_at == "soak"
        host.explain(f"after the soak, {problem}" if soaking else problem)
        host.error, host.down = ErrorCode.UNHEALTHY, True
        self._take("return" if soaking else "reject")

    def _reject(self) -> None:
        host = self._host
        self._remote.say(f"going back from {self._new_version} to {self._old_version or 'nothing'}")
        host.changed = True
        result = self._insist("reject", version=self._new_version, previous=self._old_version)
        host.boot_id, host.running_version = result["boot_id"], result["running"]
        host.log = result["log"] or (
            host.reason and f"The host has no log of that boot. What is known: {host.reason}\n"
        )
        if same_version(host.running_version, self._old_version) and not result["wrong_boot"]:
            host.todo = [step for step in host.todo if step not in ("reboot", "reconnect")]
        if result["problems"]:
            self._unhealthy("; ".join(result["problems"]))

    def _close(self) -> None:
        self._insist("close")
        self._finish()

    def _finish(self) -> None:
        host = self._host
        host.down = False
        if host.going_back:
            host.end("rolled_back")
        elif same_version(host.to_version, host.pinned_version):
            host.changed = True
            host.end("updated")
        else:
            host.end(
                "deferred", f"it finished an earlier trial of {host.to_version}; run again for {host.pinned_version}"
            )

    def _insist(self, step: str, **options: Any) -> dict[str, Any]:
        """A host that goes silent may be on its way back, and one that has just booted may not be ready."""
        deadline, failures = time.monotonic() + self._patience, 0
        while True:
            try:
                return self._remote.step(step, self._settings.reboot_timeout + self._settings.check_time, **options)
            except Unreachable:
                if time.monotonic() >= deadline:
                    raise
            except FleetError:
                failures += 1
                if failures == _MOST_FAILURES:
                    raise
            time.sleep(min(_LONGEST_POLL, self._patience / 10))
