"""The health checks that run on the host itself."""

from __future__ import annotations

import http.client
import time
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlsplit

from .._errors import FleetError
from .._formats.text import parse_boolean
from .._system.machine import Machine, find_program
from .._system.services import has_manager, systemctl

_LONGEST_BODY = 1 << 20
_LONGEST_QUOTE = 500
_TIMED_OUT = (124, 137, -9)


def run_checks(machine: Machine, checks: Sequence[Mapping[str, Any]], units_before: Sequence[str]) -> list[str]:
    """The problem of the first check that stays failed. The rest are not run: the guard's time is limited."""
    for check in checks:
        for tries_left in range(check["retries"], -1, -1):
            problem = _problem(machine, check, units_before)
            if not problem:
                break
            if not tries_left:
                return [f"health check {check['name']} failed: {problem}"]
            time.sleep(check["delay"])
    return []


def units_in_state(machine: Machine, *states: str) -> list[str]:
    if not has_manager(machine.root):
        return []
    listing = systemctl(machine, "list-units", "--plain", "--no-legend", "--full", f"--state={','.join(states)}")
    return [line.split()[0] for line in listing.splitlines() if line.strip()]


def _problem(machine: Machine, check: Mapping[str, Any], units_before: Sequence[str]) -> str:
    try:
        if "url" in check:
            return _url_problem(check)
        if "command" in check:
            return _command_problem(machine, check["command"], check["timeout"])
        if "unit" in check:
            return _unit_problem(machine, check["unit"])
        return _regressions(machine, units_before, check["timeout"])
    except (FleetError, OSError) as error:
        return str(error)


def _unit_problem(machine: Machine, unit: str) -> str:
    if not has_manager(machine.root):
        return f"{machine.root.path} is not a running system with systemd"
    state = systemctl(machine, "show", "--value", "--property=ActiveState", "--", unit).strip()
    return "" if state == "active" else f"it is {state}"


def _regressions(machine: Machine, units_before: Sequence[str], timeout: int) -> str:
    if not has_manager(machine.root):
        return ""
    # SSH answers early in a boot, when the units that are going to fail have not started yet.
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        if systemctl(machine, "show", "--value", "--property=SystemState").strip() not in ("initializing", "starting"):
            break
        time.sleep(1)
    # A service that is restarted for ever never reaches the state failed.
    failed = sorted(set(units_in_state(machine, "failed", "auto-restart")) & set(units_before))
    return f"{', '.join(failed)} ran before and failed now" if failed else ""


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


def _url_problem(check: Mapping[str, Any]) -> str:
    # Imported here because it takes a tenth of a second, which the other steps need not spend.
    from ansible.module_utils.urls import open_url

    # What stands before the host or after the path may be a secret.
    parts = urlsplit(check["url"])
    shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    try:
        try:
            response = open_url(
                check["url"],
                timeout=check["timeout"],
                validate_certs=parse_boolean(str(check.get("validate_certs", True))) is not False,
                use_proxy=False,
                use_netrc=False,
            )
        except HTTPError as error:
            response = error
        with response:
            status, body = response.status, response.read(_LONGEST_BODY)
    except (OSError, ValueError, http.client.HTTPException) as error:
        return f"{shown}: {getattr(error, 'reason', error)}"
    wanted = check.get("status", 200)
    if str(status) not in map(str, wanted if isinstance(wanted, list) else [wanted]):
        return f"{shown} answered {status}"
    if "contains" in check and str(check["contains"]).encode() not in body:
        return f"the answer of {shown} lacks {check['contains']!r}"
    return ""
