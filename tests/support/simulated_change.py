"""Hosts of the simulated fleet whose trial is of what is declared. Their `running` is the change that is in effect."""

from collections import Counter
from dataclasses import dataclass, replace

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import ErrorCode, FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._trial import findings, marks
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.change.interface import Fetched, HeldChange
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.ledger import Ledger
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.protocol import PREVIOUS
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.trial import TrialSteps
from ansible_collections.imagefleet.linux.plugins.module_utils._values import typed
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.remote import Applying, applying
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Placement
from support.simulated_fleet import SimulatedFleet, check_finished, host_settings, outcomes
from support.simulated_host import Files, Firmware, Health, Machine, PowerCut


@dataclass(eq=False)
class ChangingMachine(Machine):
    """It is to get `change`, and `boots_with` says what a boot takes up. One of `cannot_boot` cuts the host off."""

    change: str = ""
    family: str = "family"
    running: str = PREVIOUS
    boots_with: str = PREVIOUS
    has_guard_log: bool = False

    @property
    def default(self):
        return self.boots_with

    def come_up(self):
        if not self.is_rebooting or self.is_dead:
            return
        if self.boots_with in self.cannot_boot:
            self.failed.add(self.boots_with)
            self.boots_with, self.has_guard_log = PREVIOUS, True
        self.running, self.is_rebooting, self.boots = self.boots_with, False, self.boots + 1
        self.unchecked, self.spare, self.reboot_token = self.guarded == self.running, None, None
        self.story.append("boot")

    def take(self, request):
        ledger = Ledger(Files(self), request, list, self.fleet.steady)
        trial = TrialSteps(request, ledger, Overlays(self, request), Health(self))
        if request.action == "survey":
            return self._survey(request, trial, ledger)
        if request.action in ("claim", "close", "note"):
            return marks.mark(ledger, request.action)
        return trial.look() if request.action == "look" else getattr(trial, request.action)(Journal(self, request))

    def _survey(self, request, trial, ledger):
        position, record = trial.look().position, ledger.record
        differences = ["a file"] * bool(self.running != self.change or self.guarded)
        return findings.Survey(
            *("os", position, self.name),
            rejected=record.rejected,
            failed_canaries=record.failed_canaries,
            last_trial=record.trial and typed(findings.LastTrial, vars(record.trial)),
            stop=record.stop,
            rehearsal=findings.Rehearsal(self.change, costs_room=True) if differences else None,
            problems=["no pulse"] * (self.is_sick and not self.unchecked),
            drift=findings.Drift(self.change, self.change, self.family, differences, reboots=self.settings.reboot),
            is_change=True,
        )


class Journal(HeldChange):
    def __init__(self, machine, request):
        self._machine, self._request = machine, request

    def stage(self):
        machine = self._machine
        if machine.change in machine.staged:
            return Fetched()
        if "no repository" in machine.troubles:
            raise FleetError(ErrorCode.DOWNLOAD_FAILED, "the repository is away")
        machine.write()
        machine.staged[machine.change] = True
        return Fetched(True, 1)

    def plan(self, trial):
        trial.previous = PREVIOUS

    def apply(self, trial):
        machine, fetched = self._machine, self.stage()
        machine.write(needs="space")
        machine.guarded, machine.has_guard_log = trial.version, False
        if self._request.reboots:
            machine.boots_with = trial.version
            return fetched
        self._merge(trial.version)
        if trial.version in machine.cannot_boot:
            machine.has_guard_log = True
            raise PowerCut
        return fetched

    def confirm(self, trial):
        self._machine.write(needs="renaming")
        self._machine.boots_with, self._machine.guarded, self._machine.unchecked = trial.version, None, False

    def revert(self, trial):
        machine = self._machine
        machine.write()
        machine.boots_with, machine.guarded, machine.staged = PREVIOUS, None, {}
        if not self._request.reboots:
            self._merge(PREVIOUS)

    def reinstate(self, trial):
        self.confirm(trial)

    def has_moved_components(self, trial):
        return False

    def activate(self, trial):
        return Fetched()

    def before_checks(self, trial):
        pass

    def _merge(self, change):
        machine = self._machine
        if change != machine.running:
            machine.fleet.taking_down(machine)
            machine.story.append(f"merge {change}")
        machine.running, machine.unchecked = change, change != PREVIOUS


class Overlays(Firmware):
    """The journal does all the work."""

    running = property(lambda self: self._machine.running)
    next_version = None

    def did_not_boot(self, trial, record):
        return self._machine.has_guard_log

    def _no_problems(self, *arguments):
        return []

    start = go_back = _no_problems
    lost_trial = require_way_back = hold_previous = confirm = settle_previous = stay = Firmware._nothing


def add_changing(fleet, name, change, *, place=None, reboots=False, sick=False, cut_off=False, **settings):
    terms = Applying("", is_change=True, reboots=reboots, digest=change)
    machine = ChangingMachine(fleet, name, place or Placement(), applying(host_settings(**settings), terms))
    machine.change, machine.sick_on, machine.cannot_boot = change, {change} if sick else set(), set()
    machine.cannot_boot.update([change] * cut_off)
    machine.installed.add(PREVIOUS)
    fleet.machines[name] = machine
    return machine


def play_changes(seed):
    """As `play` does for versions."""
    fleet, seen = SimulatedFleet(seed), Counter()
    chance = fleet.random
    settings = {
        "waves": chance.choice([[1, "50%"], [1], ["100%"]]),
        "max_failures": chance.choice([0, 1, "100%"]),
        "soak": chance.choice([0, 0, 60]),
        "revert_on_halt": chance.random() < 0.3,
    }
    changes = {
        change: {"reboots": chance.random() < 0.25, chance.choice(["sick", "cut_off"]): chance.random() < 0.2}
        for change in ("aa", "bb")[: chance.randint(1, 2)]
    }
    for number in range(chance.randint(1, 5)):
        change, place = chance.choice(list(changes)), Placement(chance.choice([None, "a", "a"]), chance.randint(1, 2))
        tasks = {"drains": chance.random() < 0.6, "task_check": chance.random() < 0.3}
        add_changing(fleet, f"h{number}", change, place=place, **changes[change], **tasks)
    fleet.rate = chance.choice([0.01, 0.03, 0.06])
    for _ in range(chance.randint(1, 2)):
        if run := fleet.run("apply", stop_after_wave=chance.choice([None, None, None, 1]), **settings):
            seen.update(outcomes(run).values())
    fleet.mend()
    is_recalling = any(one.record.trial and one.record.trial.is_recalled for one in fleet.machines.values())
    check_finished(fleet, fleet.run("apply", **settings), may_halt=is_recalling)
    for machine in fleet.machines.values():
        assert machine.boots_with == machine.running, f"a boot would change {machine.name}"
        assert machine.running not in machine.sick_on, f"{machine.name} keeps a change that has failed"
    return fleet, seen


def with_wishes(machine, **wishes):
    machine.settings = replace(machine.settings, wishes=replace(machine.settings.wishes, **wishes))
