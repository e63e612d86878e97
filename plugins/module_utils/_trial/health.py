"""The health checks that run on the host itself."""

from __future__ import annotations

import http.client
import re
import time
from collections.abc import Sequence
from dataclasses import replace
from urllib.error import HTTPError
from urllib.parse import urlsplit

from .._errors import ErrorCode, FleetError
from .._system.machine import Machine, find_program
from .._system.rollout_record import Trial
from .._system.services import has_manager, systemctl
from . import extensions
from .protocol import HealthCheck, TrialState

_LONGEST_BODY = 1 << 20
_LONGEST_QUOTE = 500
# One is made for each login, and fails when a client goes away, as the rollout's own do while they wait for a boot.
_CONNECTION_UNIT = re.compile(r"(sshd?|dropbear)(-[\w-]+)?@[0-9].*\.service|session-.*\.scope")
_TIMED_OUT = (124, 137, -9)


def require_runnable(machine: Machine, checks: Sequence[HealthCheck]) -> None:
    for check in checks:
        if check.unit and not has_manager(machine.root):
            cause = f"{machine.root.path} is not a running system with systemd"
            raise FleetError(ErrorCode.INVALID_OPTION, f"the health check {check.name} cannot run: {cause}")


def run_checks(machine: Machine, checks: Sequence[HealthCheck], trial: Trial) -> list[str]:
    """The problem of the first check that stays failed. The rest are not run: the guard's time is limited."""
    for check in checks:
        for tries_left in range(check.retries, -1, -1):
            problem = _problem(machine, check, trial)
            if not problem:
                break
            if not tries_left:
                return [f"health check {check.name} failed: {problem}"]
            time.sleep(check.delay)
    return []


def examine(machine: Machine, checks: Sequence[HealthCheck]) -> list[str]:
    """Before any change, with one try each. The built-in checks compare with how the host was, so they are left out."""
    own = [replace(check, retries=0) for check in checks if check.url or check.command or check.unit]
    return run_checks(machine, own, Trial("", None, TrialState.CLOSED))


def units_in_state(machine: Machine, *states: str) -> list[str]:
    if not has_manager(machine.root):
        return []
    listing = systemctl(machine, "list-units", "--plain", "--no-legend", "--full", f"--state={','.join(states)}")
    return [line.split()[0] for line in listing.splitlines() if line.strip()]


def _problem(machine: Machine, check: HealthCheck, trial: Trial) -> str:
    try:
        if check.url:
            return _url_problem(check.url, check)
        if check.command:
            return _command_problem(machine, check.command, check.timeout)
        if check.unit:
            return _unit_problem(machine, check.unit)
        if check.extensions and not extensions.missing(machine, trial):
            return ""
        _wait_for_boot(machine, check.timeout)
        if check.extensions:
            return "; ".join(extensions.missing(machine, trial))
        return _new_failures(machine, trial, check.excepted_units)
    except (FleetError, OSError) as error:
        return str(error)


def _unit_problem(machine: Machine, unit: str) -> str:
    if not has_manager(machine.root):
        return f"{machine.root.path} is not a running system with systemd"
    state = systemctl(machine, "show", "--value", "--property=ActiveState", "--", unit).strip()
    return "" if state == "active" else f"it is {state}"


def failed_units(machine: Machine) -> list[str]:
    # A service that is restarted for ever never reaches the state failed.
    return units_in_state(machine, "failed", "auto-restart")


def _wait_for_boot(machine: Machine, timeout: int) -> None:
    """SSH answers early in a boot, when the units that are going to fail have not started yet."""
    deadline = time.monotonic() + timeout
    while has_manager(machine.root) and time.monotonic() < deadline:
        if systemctl(machine, "show", "--value", "--property=SystemState").strip() not in ("initializing", "starting"):
            break
        time.sleep(1)


def _new_failures(machine: Machine, trial: Trial, excepted: Sequence[str]) -> str:
    failed = {unit for unit in failed_units(machine) if unit not in excepted and not _CONNECTION_UNIT.fullmatch(unit)}
    # Release 1.0.0 noted only the units that were active.
    new = failed & set(trial.units) if trial.failed_units is None else failed - set(trial.failed_units)
    return f"{', '.join(sorted(new))} failed, and had not before" if new else ""


def _command_problem(machine: Machine, command: str | Sequence[object], timeout: int) -> str:
    argv = ["/bin/sh", "-c", command] if isinstance(command, str) else [str(word) for word in command]
    limiter = find_program("timeout")
    result = machine.run([limiter, "-s", "KILL", str(timeout), *argv] if limiter else argv)
    if result.status == 0:
        return ""
    if limiter and result.status in _TIMED_OUT:
        return f"it took more than {timeout} seconds"
    output = (result.stderr.strip() or result.stdout.decode(errors="replace").strip())[-_LONGEST_QUOTE:]
    return f"it exited {result.status}: {output}" if output else f"it exited {result.status}"


def _url_problem(url: str, check: HealthCheck) -> str:
    # Imported here because it takes a tenth of a second, which the other steps need not spend.
    from ansible.module_utils.urls import open_url

    # What stands before the host or after the path may be a secret.
    parts = urlsplit(url)
    shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    try:
        try:
            response = open_url(
                url,
                timeout=check.timeout,
                validate_certs=check.validate_certs,
                use_proxy=False,
                use_netrc=False,
            )
        except HTTPError as error:
            response = error
        with response:
            status, body = response.status, response.read(_LONGEST_BODY)
    except (OSError, ValueError, http.client.HTTPException) as error:
        return f"{shown}: {getattr(error, 'reason', error)}"
    if str(status) not in check.status:
        return f"{shown} answered {status}"
    if check.contains is not None and check.contains.encode() not in body:
        return f"the answer of {shown} lacks {check.contains!r}"
    return ""
