"""The health checks that run on the host itself, and the log of a version that failed. Each has a deadline."""

from __future__ import annotations

import contextlib
import re
import threading
import time
from collections.abc import Sequence
from dataclasses import replace

from ..._errors import ErrorCode, FleetError
from ..._system.files.root import read_file
from ..._system.machine import CommandResult, Machine, find_program
from ..._system.os_release import os_release_fields
from ..._system.rollout_record import Record, Trial, TrialState
from ..._system.services import has_manager, systemctl
from ..activation import guard
from ..protocol import LOG_TIMEOUT, HealthCheck
from .extensions import Extensions

_LONGEST_QUOTE = 500
_LONGEST_LOG = 256 << 10
# One is made for each login, and fails when a client goes away, as the rollout's own do while they wait for a boot.
_CONNECTION_UNIT = re.compile(r"(sshd?|dropbear)(-[\w-]+)?@[0-9].*\.service|session-.*\.scope")
_TIMED_OUT = (124, 137, -9)


class Health:
    def __init__(self, machine: Machine, extensions: Extensions, log_command: str | None) -> None:
        self._machine, self._extensions, self._log_command = machine, extensions, log_command

    def require_runnable(self, checks: Sequence[HealthCheck]) -> None:
        for check in checks:
            if check.unit and not has_manager(self._machine.root):
                cause = f"{self._machine.root.path} is not a running system with systemd"
                raise FleetError(ErrorCode.INVALID_OPTION, f"the health check {check.name} cannot run: {cause}")

    def problems(self, checks: Sequence[HealthCheck], trial: Trial) -> list[str]:
        """That of the first check that stays failed. The rest are not run: the guard's time is limited."""
        for check in checks:
            for tries_left in range(check.retries, -1, -1):
                problem = self._problem(check, trial)
                if not problem:
                    break
                if not tries_left:
                    return [f"health check {check.name} failed: {problem}"]
                time.sleep(check.delay)
        return []

    def examine(self, checks: Sequence[HealthCheck]) -> list[str]:
        """Before any change, with one try each. The built-in checks compare with how the host was, so are left out."""
        own = [replace(check, retries=0) for check in checks if check.url or check.command or check.unit]
        return self.problems(own, Trial("", None, TrialState.CLOSED))

    def failed_units(self) -> list[str]:
        if not has_manager(self._machine.root):
            return []
        # A service that is restarted for ever never reaches the state failed.
        options = ("--plain", "--no-legend", "--full", "--state=failed,auto-restart")
        return [
            line.split()[0] for line in systemctl(self._machine, "list-units", *options).splitlines() if line.strip()
        ]

    def support_end(self) -> str | None:
        return os_release_fields(self._machine.quiet).get("SUPPORT_END")

    def log(self, record: Record, trial: Trial, runs_it: bool) -> str:
        """From the guard if it ended the boot, else from the journal. The way back has come first, and may not wait."""
        machine, journalctl, log = self._machine, find_program("journalctl"), b""
        with contextlib.suppress(FleetError, OSError):
            saved = (read_file(path, limit=64 * _LONGEST_LOG) for path in guard.saved_logs(machine.root, record))
            log = next(filter(None, saved), b"")
            if self._log_command:
                log = self._output("/bin/sh", "-c", f"exec 2>&1\n{self._log_command}")
            elif not log and journalctl and has_manager(machine.root):
                boot = "--boot=0" if runs_it else "--boot=-1"
                first_boot = str(trial.boot_id).replace("-", "").encode()
                # A version that never got as far as the journal leaves the good boot before it as the last one.
                if runs_it or first_boot not in self._output(journalctl, boot, "--lines=1", "--output=json"):
                    log = self._output(journalctl, boot, "--lines=2000", "--no-pager")
            guard.remove_logs(machine.root, record)
        return log[-_LONGEST_LOG:].decode(errors="replace")

    def _output(self, *argv: str) -> bytes:
        result = self._run(argv, LOG_TIMEOUT)
        cut_short = f"\nThe command for the log was ended after {LOG_TIMEOUT} seconds.\n".encode()
        return result.stdout + (cut_short if result.status in _TIMED_OUT else b"")

    def _problem(self, check: HealthCheck, trial: Trial) -> str:
        try:
            if check.url:
                from .url_probe import url_problem

                return url_problem(check.url, check.status, check.contains, check.validate_certs, check.timeout)
            if check.command:
                return self._command_problem(check)
            if check.unit:
                return self._unit_problem(check.unit)
            if check.extensions and not self._extensions.missing(trial):
                return ""
            self._wait_for_boot(check.timeout)
            if check.extensions:
                return "; ".join(self._extensions.missing(trial))
            return self._new_failures(trial, check.excepted_units)
        except (FleetError, OSError) as error:
            return str(error)

    def _unit_problem(self, unit: str) -> str:
        if not has_manager(self._machine.root):
            return f"{self._machine.root.path} is not a running system with systemd"
        state = systemctl(self._machine, "show", "--value", "--property=ActiveState", "--", unit).strip()
        return "" if state == "active" else f"it is {state}"

    def _wait_for_boot(self, timeout: int) -> None:
        """SSH answers early in a boot, when the units that are going to fail have not started yet."""
        machine, deadline = self._machine, time.monotonic() + timeout
        while has_manager(machine.root) and time.monotonic() < deadline:
            state = systemctl(machine, "show", "--value", "--property=SystemState").strip()
            if state not in ("initializing", "starting"):
                break
            time.sleep(1)

    def _new_failures(self, trial: Trial, excepted: Sequence[str]) -> str:
        failed = {unit for unit in self.failed_units() if unit not in excepted and not _CONNECTION_UNIT.fullmatch(unit)}
        # Release 1.0.0 noted only the units that were active.
        new = failed & set(trial.units) if trial.failed_units is None else failed - set(trial.failed_units)
        return f"{', '.join(sorted(new))} failed, and had not before" if new else ""

    def _command_problem(self, check: HealthCheck) -> str:
        started = time.monotonic()
        result = self._run(check.argv, check.timeout)
        if result.status == 0:
            return ""
        if result.status in _TIMED_OUT and time.monotonic() - started >= check.timeout:
            return f"it took more than {check.timeout} seconds"
        output = (result.stderr.strip() or result.stdout.decode(errors="replace").strip())[-_LONGEST_QUOTE:]
        return f"it exited {result.status}: {output}" if output else f"it exited {result.status}"

    def _run(self, argv: Sequence[str], timeout: int) -> CommandResult:
        """The step goes on in time even where there is no program to end the command, or it cannot be killed."""
        limiter, results = find_program("timeout"), [CommandResult(_TIMED_OUT[0], b"", "")]

        def run() -> None:
            try:
                results.append(self._machine.run([limiter, "-s", "KILL", str(timeout), *argv] if limiter else argv))
            except OSError as error:
                results.append(CommandResult(127, b"", str(error)))

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(timeout + 2)
        return results[-1]
