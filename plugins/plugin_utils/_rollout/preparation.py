"""What each host does before the waves: the survey and the download."""

from __future__ import annotations

import contextlib
import json
import shlex
from collections.abc import Callable, Iterator

from ...module_utils._errors import FleetError, as_fleet_error
from ...module_utils._system.files.root import STATE_DIRECTORY
from ...module_utils._trial.protocol import Claimant, StageResult, Step, SurveyResult
from .claims import is_live
from .remote import Remote, Unreachable
from .report.terminal import readable_size
from .run_state import HostState, Outcome
from .settings.host import HookKind, HostSettings
from .settings.run import Mode

DEFAULT_REBOOT_COMMAND = "systemctl reboot"


@contextlib.contextmanager
def ending_on_failure(host: HostState) -> Iterator[None]:
    """Ansible never sees a host fail before the report is written, since it would drop the host from the play."""
    try:
        yield
    except Unreachable as error:
        host.down = True
        host.end(Outcome.UNREACHABLE, str(error))
    except (FleetError, OSError) as caught:
        failure = as_fleet_error(caught)
        host.end(Outcome.FAILED, str(failure), failure.code)


def survey(host: HostState, settings: HostSettings, remote: Remote, mode: Mode, claimant: Claimant) -> None:
    host.wishes, host.reboot_objection = settings.wishes, reboot_objection(settings, remote)
    found = host.survey = ask_survey(settings, remote, mode, settings.wishes.version, examine=mode is not Mode.STAGE)
    host.from_version = host.running_version = found.running
    host.is_usable, host.support_end = True, found.support_end
    host.drained, host.sick = found.drained, bool(found.problems)
    host.down = found.drained or found.trial is not None
    if found.claim and is_live(found.claim, claimant):
        leave_to_other_run(host, found.claim.in_words())
    elif found.unfinished_elsewhere:
        leave_to_other_run(host, f"an unfinished rollout of {found.unfinished_elsewhere} has it drained; finish that")
    elif found.problems:
        host.warn(f"it was unhealthy before the run: {found.problems[0]}")


def leave_to_other_run(host: HostState, reason: str) -> None:
    host.down, host.drained, host.claimed = True, False, False
    host.end(Outcome.DEFERRED, reason)


def ask_survey(
    settings: HostSettings, remote: Remote, mode: Mode, version: str | None, *, examine: bool
) -> SurveyResult:
    return remote.step(
        Step.SURVEY,
        SurveyResult,
        settings.reboot_timeout,
        version=version,
        going_back=mode is Mode.ROLLBACK,
        staging=mode is Mode.STAGE,
        examine=examine,
        heed_inhibitors=settings.heeds_inhibitors,
        checks=settings.checks,
        components=dict.fromkeys(settings.components),
    )


def reboot_objection(settings: HostSettings, remote: Remote) -> str:
    if not settings.reboot or HookKind.REBOOT in settings.hooks or settings.reboot_command != DEFAULT_REBOOT_COMMAND:
        return ""
    if settings.root.strip("/") == "" and not remote.is_local:
        return ""
    victim = "the controller" if remote.is_local else f"the machine that holds {settings.root}"
    return f"{DEFAULT_REBOOT_COMMAND} would reboot {victim}. Set rollout_reboot_command or rollout_reboot_tasks."


def component_versions(host: HostState) -> dict[str, str | None]:
    return {name: component.version_beside(host.new_version) for name, component in host.components.items()}


def stage(host: HostState, settings: HostSettings, remote: Remote, interval: int, show: Callable[[str], None]) -> None:
    def report(output: str) -> None:
        # The file may be missing, or caught while it is being written.
        with contextlib.suppress(ValueError, KeyError, TypeError):
            progress = json.loads(output)
            done, total = progress["bytes_done"], progress["bytes_total"]
            share = f" of {readable_size(total)} ({100 * done // total} %)" if total else ""
            show(f"{progress['name']}: {readable_size(done)}{share}")

    # This is the record that sysupdate_info reports, read without the cost of a module run for each look.
    directory = shlex.quote(settings.path_on_host(STATE_DIRECTORY))
    with remote.watching(f'cat "$(ls -t {directory}/download-*.json | head -n 1)"', interval, report):
        result = remote.step(
            Step.STAGE,
            StageResult,
            settings.stage_timeout,
            version=host.new_version,
            components=component_versions(host),
        )
    host.bytes_downloaded += result.bytes_downloaded
    host.changed |= result.changed


def note_failed_canary(settings: HostSettings, remote: Remote, version: str, canary: str) -> None:
    remote.step(Step.NOTE_CANARY, StageResult, settings.reboot_timeout, version=version, canary=canary)
