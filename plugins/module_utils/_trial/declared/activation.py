"""How a change comes to run that is of nothing but what is declared. Its digest stands where a version would."""

from __future__ import annotations

import os
from collections.abc import Callable

from ..._configure.held import Held, Stage, read_held
from ..._errors import ErrorCode, FleetError
from ..._system.files.edits import Journal
from ..._system.files.planned import Content, Special
from ..._system.machine import Machine
from ..._system.rollout_record import DECLARED, GuardKind, Record, Trial, read_boot_id
from ..._system.services import has_manager
from ..activation import guard
from ..activation.interface import Activation
from ..protocol import PREVIOUS, GuardSetting, Request


class DeclaredActivation(Activation):
    """A reboot is only for files that a boot takes up. `problems` are those of the last way back."""

    _held: Held | None

    def __init__(self, machine: Machine, request: Request) -> None:
        self._machine, self._request = machine, request
        self.problems: list[str] = []

    def read(self) -> None:
        held = read_held(self._machine.root)
        self._held = held if held and held.subject == DECLARED else None

    @property
    def running(self) -> str:
        return self._held.version if self._held and self._is_in_effect(self._held) else PREVIOUS

    @property
    def next_version(self) -> None:
        return None

    def did_not_boot(self, trial: Trial, record: Record) -> bool:
        """Only a guard's last words show that it has ended the trial."""
        return any(map(os.path.exists, guard.saved_logs(self._machine.root, record)))

    def require_way_back(self, trial: Trial) -> None:
        if self._held and self.runs(trial.version) and self._held.is_released:
            cause = "what its earlier configuration needs is no longer kept"
            raise FleetError(ErrorCode.NO_FALLBACK, cause, hint="Revert the variables, and run apply again.")
        boot_id = read_boot_id(self._machine.root)
        # What a boot has taken up stays in effect until the next one.
        if self._held and self._held.boot_files and self.runs(trial.version) and trial.boot_id != boot_id:
            trial.stale_boot = boot_id

    def start(self, trial: Trial, record: Record, save: Callable[[], None]) -> list[str]:
        self.read()
        machine, request, held = self._machine, self._request, self._held
        arrived = [machine.root.inside(path) for path, has_come in held.boot_files.items() if has_come] if held else []
        if request.reboots and arrived and is_guarded(machine, request):
            files = guard.boot_file_guard(
                machine, arrived, request.guard_deadline, guard.place_for_log(machine.root, record)
            )
            trial.guard, trial.guard_files = GuardKind.ETC, list(files)
            save()
            self._edit(dict(files))
        return trial.problems

    def confirm(self, trial: Trial) -> None:
        self._remove_guard(trial)

    def go_back(self, trial: Trial) -> list[str]:
        self._remove_guard(trial)
        return self.problems

    def _is_in_effect(self, held: Held) -> bool:
        request, boot_id = self._request, read_boot_id(self._machine.root)
        if held.stage is Stage.INSTALLED:
            # The host may have drifted since an earlier run, which only the survey finds out.
            return held.run == request.run or held.version == request.standing
        # A tree with no boot ID has no boot of its own.
        if held.stage is Stage.ARMED:
            has_rebooted = held.boot_id != boot_id or boot_id is None
            return has_rebooted and all(os.path.lexists(path) == has_come for path, has_come in held.boot_files.items())
        return held.stage in (Stage.TRIED, Stage.INSTALLING) and held.boot_id == boot_id

    def _remove_guard(self, trial: Trial) -> None:
        """Its files are edits like any other, since a confext may have made /etc read-only."""
        if trial.guard_files:
            self._edit(dict.fromkeys(trial.guard_files[::-1], Special.ABSENT))

    def _edit(self, edits: dict[str, Content]) -> None:
        root, journal = self._machine.root, Journal(self._machine)
        journal.apply({root.resolve(path, follow=False): content for path, content in edits.items()})
        journal.finish()

    # There are no versions, and no boot loader to ask or to steer.

    def versions(self) -> list[str]:
        return []

    def bad_versions(self) -> list[str]:
        return []

    def parts_of(self, version: str | None) -> list[str]:
        return []

    def wrong_boot(self, trial: Trial) -> str:
        return ""

    def lost_trial(self, boot_id: str | None) -> None:
        return None

    def require_safe(self) -> None: ...

    def require_startable(self, version: str) -> None: ...

    def note_before(self, trial: Trial) -> None: ...

    def hold_previous(self, trial: Trial) -> None: ...

    def before_checks(self, trial: Trial) -> None: ...

    def settle_previous(self, trial: Trial) -> None: ...

    def stay(self, trial: Trial) -> None: ...


def is_guarded(machine: Machine, request: Request) -> bool:
    return request.guard is not GuardSetting.NONE and has_manager(machine.root)
