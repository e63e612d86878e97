"""A host that exists only in memory. Its steps are the real ones, on fakes of its disk, its firmware and its line."""

import contextlib
import errno
import pickle
from dataclasses import dataclass, field, replace

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import ErrorCode, FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._system.rollout_record import Record, Trial, TrialState
from ansible_collections.imagefleet.linux.plugins.module_utils._trial import findings, marks, steps
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.activation.interface import Activation
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.change.interface import Change, Fetched
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.ledger import Ledger
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.trial import TrialSteps
from ansible_collections.imagefleet.linux.plugins.module_utils._values import typed
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.host.observation import Cause, Failure

SILENCE = Failure(Cause.SILENCE, "no route to host")


class PowerCut(BaseException):
    pass


@dataclass(eq=False)
class Machine:
    """`esp` is fine, full or read-only. `counters` has the tries that each entry has left, if it has a counter.

    `failed` are the versions that have really failed here, and `out_since` is when it last left service.
    """

    fleet: object
    name: str
    place: object
    settings: object
    running: str = "1"
    installed: set = field(default_factory=set)
    sick_on: set = field(default_factory=set)
    cannot_boot: set = field(default_factory=set)
    control_plane: str | None = None
    slots: int = 3
    esp: str = "fine"
    troubles: set = field(default_factory=set)
    is_dead: bool = False
    is_drained: bool = False
    is_rebooting: bool = False
    boots: int = 0
    staged: dict = field(default_factory=dict)
    builds: dict = field(default_factory=dict)
    pin: str | None = None
    one_shot: str | None = None
    counters: dict = field(default_factory=dict)
    guarded: str | None = None
    stored: bytes | None = None
    spare: bytes | None = None
    reboot_token: str | None = None
    unchecked: bool = False
    failed: set = field(default_factory=set)
    out_since: int = 0
    broken_since: int = 0
    cut_after: int | None = None
    story: list = field(default_factory=list)

    @property
    def is_sick(self):
        return self.running in self.sick_on or "broken" in self.troubles

    @property
    def is_out(self):
        return self.is_dead or self.is_drained or self.is_rebooting or self.unchecked

    @property
    def default(self):
        return self.pin or max(self.installed, key=lambda version: (self.counters.get(version) != 0, version))

    @property
    def record(self):
        return Files(self).read()

    def install(self, version):
        """As an update outside of a rollout does."""
        self.installed.add(version)
        self.builds[version] = self.fleet.repository[version]

    def write(self, *, needs=None):
        """Comes before each write, of which any may be the last before the power goes."""
        if self.cut_after is not None:
            self.cut_after -= 1
            if self.cut_after < 0:
                raise PowerCut
        if needs and self.esp in (("full", "read-only") if needs == "space" else ("read-only",)):
            number = errno.ENOSPC if self.esp == "full" else errno.EROFS
            raise OSError(number, f"the ESP is {self.esp}", "/efi")

    def go_down(self):
        self.out_since = self.out_since if self.is_out else self.fleet.tick()
        self.is_rebooting, self.cut_after = True, None

    def come_up(self):
        if not self.is_rebooting or self.is_dead:
            return
        before = self.running
        while self.settings.reboot and "kexec" not in self.troubles:
            self.running, self.one_shot = self.one_shot or self.default, None
            if self.counters.get(self.running):
                self.counters[self.running] -= 1
            if self.running not in self.cannot_boot:
                break
            self.failed.add(self.running)
            assert self.default != self.running, f"{self.name} never boots again"
        if self.guarded != self.running and self.counters.get(self.running) is not None and self.esp != "read-only":
            del self.counters[self.running]
        self.unchecked = self.guarded == self.running or (self.unchecked and not self.settings.reboot)
        self.is_rebooting, self.boots, self.spare, self.reboot_token = False, self.boots + 1, None, None
        self.story.append(f"boot {self.running}")
        self.fleet.booted(self, before)

    def take(self, request):
        """One run of a module."""
        ledger = Ledger(Files(self), request, lambda: ["a backup"] * ("inhibited" in self.troubles), self.fleet.steady)
        trial = TrialSteps(request, ledger, Firmware(self, request), Health(self))
        if request.action == "survey":
            return self._survey(request, trial, ledger)
        if request.action in ("claim", "close", "note"):
            return marks.mark(ledger, request.action)
        if request.action in steps.SWITCHING:
            return steps.SWITCHING[request.action](trial, Disk(self, request))
        return steps.CHECKING[request.action](trial)

    def _survey(self, request, trial, ledger):
        position, record, offered = trial.look().position, ledger.record, sorted(self.fleet.repository)
        if "no keyring" in self.troubles:
            raise FleetError(ErrorCode.NO_KEYRING, "it has no keyring")
        version = request.version or offered[-1]
        is_new = version not in {*self.installed, *self.staged} and not request.going_back
        rehearsal = findings.Rehearsal(
            version,
            costs_room=is_new and len(self.installed) >= self.slots,
            build={version: self.fleet.repository[version]} if is_new else {},
            staged_build={version: self.staged[version]} if version in self.staged else {},
        )
        is_under_test = record.trial and record.trial.state.is_undecided and record.trial.version == self.running
        return findings.Survey(
            *("os", position, self.name, sorted(self.installed), sorted(self.installed), offered, offered),
            rejected=record.bad_versions(Firmware(self, request).bad_versions()),
            failed_canaries=record.failed_canaries,
            last_trial=record.trial and typed(findings.LastTrial, vars(record.trial)),
            aim=record.aim,
            stop=record.stop,
            rehearsal=None if request.going_back or version == self.running else rehearsal,
            problems=["no pulse"] * (self.is_sick and not is_under_test and not request.staging),
        )


class Files:
    esp = "/efi"

    def __init__(self, machine):
        self._machine, self.boot_id = machine, str(machine.boots)

    def read(self):
        data = self._machine.spare or self._machine.stored
        return pickle.loads(data) if data else Record("rollout.json", is_lost=data is not None)

    def others(self):
        return []

    def write(self, record):
        self._machine.write(needs="space")
        self._machine.stored, self._machine.spare = pickle.dumps(replace(record, unsaved="")), None
        self._machine.fleet.recorded(self._machine, record)

    def write_spare(self, record, error):
        self._machine.write()
        self._machine.spare = pickle.dumps(replace(record, unsaved=error.strerror))
        self._machine.fleet.recorded(self._machine, record)

    def lock(self, timeout):
        return contextlib.nullcontext()

    def signs_of_life(self):
        fleet, claim = self._machine.fleet, self.read().claim
        return fleet.steady() if claim and claim.claimant.run in fleet.alive else None, None


class Disk(Change):
    def __init__(self, machine, request):
        self._machine, self._request = machine, request

    def stage(self):
        machine, version = self._machine, self._request.version
        pinned = self._request.build.get(version)
        if version in machine.installed or (version in machine.staged and pinned in (None, machine.staged[version])):
            return Fetched()
        if "no repository" in machine.troubles:
            raise FleetError(ErrorCode.DOWNLOAD_FAILED, "the repository is away")
        if pinned not in (None, machine.fleet.repository[version]):
            raise FleetError(ErrorCode.CHECKSUM_MISMATCH, f"{version} has been published anew")
        if len(machine.installed) >= machine.slots:
            machine.write()
            machine.installed.remove(min(machine.installed - {machine.running, machine.pin}))
        machine.write()
        machine.staged = {version: machine.fleet.repository[version]}
        return Fetched(True, 1)

    def plan(self, trial):
        pass

    def apply(self, trial):
        machine, fetched = self._machine, self.stage()
        if trial.version not in machine.installed:
            machine.write(needs="space")
            machine.installed.add(trial.version)
            machine.builds[trial.version] = machine.staged.pop(trial.version)
        if not self._request.reboots:
            machine.pin = trial.version
        return fetched

    def has_moved_components(self, trial):
        return False

    def revert(self, trial):
        if not self._request.reboots:
            self._machine.write()
            self._machine.pin = trial.previous

    def reinstate(self, trial):
        pass


class Firmware(Activation):
    """A boot loader with variables and counters or, where the host does not reboot, a link that `pin` stands for."""

    def __init__(self, machine, request):
        self._machine, self._reboots = machine, request.reboots

    @property
    def running(self):
        return self._machine.running if self._reboots else self._machine.pin or self._machine.running

    @property
    def next_version(self):
        return self._machine.one_shot or self._machine.default if self._reboots else None

    def did_not_boot(self, trial, record):
        return self._reboots and not self._machine.one_shot and self._machine.counters.get(trial.version) == 0

    def lost_trial(self, boot_id):
        machine, newest = self._machine, max(self._machine.installed)
        if not self._reboots:
            older = [version for version in machine.installed if version < self.running]
            return Trial(self.running, max(older), TrialState.ARMING, boot_id) if older else None
        if machine.default != machine.running and (machine.pin or machine.default < machine.running):
            return Trial(machine.running, machine.default, TrialState.OPEN, "lost")
        if self.next_version != machine.running:
            return Trial(self.next_version, machine.running, TrialState.ARMING, boot_id)
        is_held_back = newest != machine.running and (machine.pin or machine.counters.get(newest) == 0)
        return Trial(newest, machine.running, TrialState.OPEN, "lost") if is_held_back else None

    def require_way_back(self, trial):
        if trial.previous not in self._machine.installed:
            raise FleetError(ErrorCode.NO_FALLBACK, f"{trial.previous} is gone")

    def hold_previous(self, trial):
        if self._reboots:
            self._machine.write()
            self._machine.pin, self._machine.one_shot = trial.previous, None

    def start(self, trial, record, save):
        machine = self._machine
        if not self._reboots:
            return self._refresh(trial.version, unchecked=True)
        machine.write(needs="space")
        machine.guarded, machine.counters[trial.version] = trial.version, 1
        machine.write()
        machine.one_shot = trial.version
        return []

    def confirm(self, trial):
        self._machine.unchecked = False
        self._settle(trial.version)

    def go_back(self, trial):
        if not self._reboots:
            return self._refresh(trial.previous, unchecked=False)
        try:
            self._machine.write(needs="renaming")
        except OSError:
            self.hold_previous(trial)
            raise
        self._machine.counters[trial.version] = 0
        self._settle(trial.previous)
        return []

    def settle_previous(self, trial):
        if self._reboots:
            self.go_back(trial)

    def stay(self, trial):
        self._settle(trial.version)

    def _settle(self, version):
        machine = self._machine
        if self._reboots:
            machine.write(needs="renaming")
            machine.guarded = None
            machine.counters.pop(version, None)
            machine.counters.update((other, 0) for other in machine.installed if other > version)
            machine.write()
            machine.pin = machine.one_shot = None

    def _refresh(self, version, *, unchecked):
        machine, before = self._machine, self._machine.running
        machine.write()
        if version != before:
            machine.fleet.taking_down(machine)
        machine.running, machine.unchecked = version, unchecked
        machine.story.append(f"refresh {version}")
        return []

    def bad_versions(self):
        return [version for version, left in self._machine.counters.items() if left == 0]

    def versions(self):
        return sorted(self._machine.installed)

    def parts_of(self, version):
        return []

    def wrong_boot(self, trial):
        return ""

    def _nothing(self, *arguments):
        pass

    read = require_safe = require_startable = note_before = before_checks = _nothing


class Health:
    def __init__(self, machine):
        self._machine = machine

    def problems(self, checks, trial):
        return ["no pulse"] if run_check(self._machine) else []

    def failed_units(self):
        return []

    def support_end(self):
        return None

    def log(self, record, trial, runs_it):
        return ""


def run_check(machine):
    """Returns whether it fails. That speaks against the version only if another would pass."""
    if machine.running in machine.sick_on:
        machine.failed.add(machine.running)
    return machine.is_sick


class Line:
    """The connection to a machine. The fleet may strike before and after each call."""

    is_local = False

    def __init__(self, machine):
        self._machine, self._fleet = machine, machine.fleet

    def step(self, request, timeout):
        return self._call(request.action.value, lambda: self._module(request), timeout)

    def reboot(self, boot_id, token, timeout):
        def command():
            machine = self._machine
            if boot_id != str(machine.boots) or token == machine.reboot_token:
                return None
            machine.reboot_token = token
            if "refuses to reboot" in machine.troubles:
                return Failure(Cause.ERROR, "the reboot command exited 1: no", ErrorCode.REBOOT_FAILED)
            self._fleet.taking_down(machine)
            machine.go_down()
            return None

        return self._call("reboot", command, timeout)

    def boot_id(self, timeout):
        return self._call("await", lambda: str(self._machine.boots), timeout)

    def pause(self, seconds):
        self._fleet.sleep(seconds)

    def after_reboot(self):
        pass

    def following_download(self, show):
        return contextlib.nullcontext()

    def _module(self, request):
        try:
            return self._machine.take(request)
        except FleetError as error:
            return Failure(Cause.ERROR, str(error), error.code)

    def _call(self, what, deliver, timeout):
        machine, fleet = self._machine, self._fleet

        def arrive():
            machine.come_up()
            if is_hanging := f"hangs in {what}" in machine.troubles:
                fleet.sleep(timeout)
            if machine.is_dead or is_hanging:
                return SILENCE
            try:
                return deliver()
            except PowerCut:
                fleet.cut_power(machine)
                return SILENCE

        fault = fleet.strike(machine, "before", what)
        if fault == "arrives late":
            fleet.late.append(arrive)
        answer = SILENCE if fault in ("is lost", "arrives late") else arrive()
        machine.cut_after = None
        fault = fleet.strike(machine, "after", what)
        return SILENCE if fault == "is lost" else arrive() if fault == "is sent twice" else answer
