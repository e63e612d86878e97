"""What happens to one host before any wave: the survey and the download."""

from __future__ import annotations

import contextlib
import json
import shlex
from collections.abc import Iterator
from typing import Any

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._formats.versions import same_version
from ...module_utils._system.files.root import STATE_DIRECTORY
from .remote import Remote, Unreachable
from .report.terminal import readable_size
from .run_state import HostRecord
from .settings import HostSettings

DEFAULT_REBOOT_COMMAND = "systemctl reboot"


@contextlib.contextmanager
def ending_on_failure(host: HostRecord) -> Iterator[None]:
    """Ansible never sees a host fail before the report is written, since it would drop the host from the play."""
    try:
        yield
    except Unreachable as error:
        host.down = True
        host.end("unreachable", str(error))
    except FleetError as error:
        host.end("failed", str(error), error.code)


def survey(host: HostRecord, settings: HostSettings, remote: Remote) -> None:
    """The host also rehearses the version it expects to be given, which mostly saves it a second survey."""
    host.wanted_version, host.retry_bad = settings.version, settings.retry_bad
    host.survey = _survey(settings, remote, settings.version)
    host.from_version = host.running_version = host.survey["running"]


def _survey(settings: HostSettings, remote: Remote, version: str | None) -> dict[str, Any]:
    going_back, checks = settings.mode == "rollback", list(settings.checks)
    return remote.step("survey", settings.reboot_timeout, version=version, going_back=going_back, checks=checks)


def rehearse(host: HostRecord, settings: HostSettings, remote: Remote, *, check_mode: bool) -> None:
    """Ends the host's run if its update is bound to fail, or is more dangerous than the operator allows."""
    if host.survey["trial"]:
        return
    if not same_version((host.survey["rehearsal"] or {}).get("version"), host.to_version):
        host.survey["rehearsal"] = _survey(settings, remote, host.to_version)["rehearsal"]
    rehearsal = host.survey["rehearsal"]
    host.bytes_to_download, host.guard = rehearsal["bytes"], rehearsal["guard"]
    if error := rehearsal.get("error") or (settings.mode != "stage" and rehearsal.get("refusal")):
        raise FleetError(ErrorCode(error["code"]), error["problem"])
    for risk, text in rehearsal["risks"].items():
        if risk not in settings.tolerate and settings.mode != "stage":
            raise FleetError(
                ErrorCode.ROLLOUT_RISK, text, hint=f"To go ahead all the same, add {risk} to rollout_tolerate."
            )
        host.warn(text)
    if settings.mode != "stage" and (objection := reboot_objection(settings, remote)):
        if not check_mode:
            raise objection
        host.warn(str(objection))


def reboot_objection(settings: HostSettings, remote: Remote) -> FleetError | None:
    if not settings.reboot or "reboot" in settings.hooks or settings.reboot_command != DEFAULT_REBOOT_COMMAND:
        return None
    if settings.root.strip("/") == "" and not remote.is_local:
        return None
    victim = "the controller" if remote.is_local else f"the machine that holds {settings.root}"
    hint = "Set rollout_reboot_command or rollout_reboot_tasks."
    return FleetError(ErrorCode.INVALID_OPTION, f"{DEFAULT_REBOOT_COMMAND} would reboot {victim}", hint=hint)


def stage(host: HostRecord, settings: HostSettings, remote: Remote) -> None:
    if host.survey["trial"]:
        return

    def report(output: str) -> None:
        # The file may be missing, or caught while it is being written.
        with contextlib.suppress(ValueError, KeyError, TypeError):
            progress = json.loads(output)
            done, total = progress["bytes_done"], progress["bytes_total"]
            share = f" of {readable_size(total)} ({100 * done // total} %)" if total else ""
            remote.say(f"{progress['name']}: {readable_size(done)}{share}")

    # This is the record that sysupdate_info reports, read without the cost of a module run for each look.
    directory = shlex.quote(settings.root.rstrip("/") + STATE_DIRECTORY)
    command = f'cat "$(ls -t {directory}/download-*.json | head -n 1)"'
    with remote.watching(command, settings.progress_interval, report):
        result = remote.step("stage", settings.stage_timeout, version=host.to_version)
    host.bytes_downloaded += result["bytes_downloaded"]
    host.changed = result["changed"]
    if settings.mode == "stage":
        host.end("staged")
