"""A fleet that exists only in memory, and a controller for it that can be killed at any step.

The survey, the pinning, the plan, the scheduler and each host's steps are the real ones. The hosts, the operator's
tasks and the clock are stand-ins, which watch for themselves that no limit is broken.
"""

import contextlib
import copy
import random
from dataclasses import dataclass, field

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import ErrorCode, FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._trial import protocol
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.protocol import Objection, Phase, Step
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout import preparation, scheduler
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.host_steps import HostSteps
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning import pinning, plan
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.waves import parse_amount
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.remote import Unreachable
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.run_state import (
    HostState,
    Outcome,
    RunState,
    RunTerms,
    Stage,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.host import (
    HookKind,
    HostSettings,
    TaskCheck,
    Wishes,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import (
    Mode,
    Placement,
    RunSettings,
)

VERSIONS = ("1", "2", "3")


@dataclass
class Machine:
    """`record` is what the real host keeps on its ESP."""

    fleet: "SimulatedFleet"
    name: str
    place: Placement
    settings: HostSettings
    running: str
    sick_on: set
    cannot_boot: set
    fate: str | None
    dead: bool = False
    drained: bool = False
    rebooting: bool = False
    boots: int = 0
    next_boot: str | None = None
    installed: set = field(default_factory=set)
    trial: dict | None = None
    rejected: set = field(default_factory=set)
    failed_canaries: dict = field(default_factory=dict)
    noted_drain: bool = False
    between_stones: bool = False
    is_local = False

    @property
    def is_out(self):
        on_trial = self.trial and self.trial["state"] != "closed" and self.boots != self.trial["boot"]
        return bool(self.dead or self.drained or self.rebooting or on_trial or self.between_stones)

    @property
    def is_sick(self):
        return self.running in self.sick_on

    def happens(self, fate):
        return self.fate == fate and self.fleet.random.random() < 0.7

    # The operator's tasks

    def run_hook(self, kind):
        if kind is HookKind.DRAIN:
            self.fleet.taking_down(self)
            self.drained = True
            return "jobs are running" if self.happens("drain fails") else None
        if kind is HookKind.UNDRAIN:
            if self.happens("undrain fails"):
                return "the balancer is away"
            self.drained = False
        return "no pulse" if kind is HookKind.CHECK and self.is_sick else None

    # The connection

    def watching(self, *arguments):
        return contextlib.nullcontext()

    def after_reboot(self):
        pass

    def shell(self, command, timeout):
        if command == "reboot":
            if self.happens("refuses to reboot"):
                return 1, "", "Operation inhibited"
            self.fleet.taking_down(self)
            self.rebooting, self.dead = True, self.fate == "dies"
            return 0, "", ""
        if self.dead or self.happens("hangs"):
            raise Unreachable("timed out")
        self.finish_boot()
        return 0, str(self.boots), ""

    def finish_boot(self):
        if self.rebooting and not self.dead:
            trial, wanted = self.trial, self.next_boot
            fallback = trial["previous"] if trial and trial["state"] in ("open", "rejected") else self.running
            self.running = wanted if wanted and wanted not in self.cannot_boot else fallback
            self.rebooting, self.next_boot, self.boots = False, None, self.boots + 1
            self.fleet.booted(self)

    def step(self, step, result, timeout, **options):
        if self.dead or self.rebooting:
            raise Unreachable("no route to host")
        if step is Step.SURVEY:
            return self._survey(options)
        if options.get("heed_inhibitors") and self.fate == "inhibited":
            return self._result(objection=Objection.INHIBITED, problems=["a backup is running"])
        return getattr(self, f"_{step}")(options) or self._result()

    def _result(self, **fields):
        return protocol.TrialResult(self.running, str(self.boots), **fields)

    def _survey(self, options):
        trial, unfinished = self.trial, None
        if trial and trial["state"] != "closed":
            on_it = self.running == trial["version"]
            phase = {"rejected": Phase.REJECTED, "confirmed": Phase.CONFIRMED}.get(trial["state"])
            phase = phase or (
                Phase.RUNNING if on_it else Phase.ARMED if self.boots == trial["boot"] else Phase.FELL_BACK
            )
            unfinished = protocol.UnfinishedTrial(
                trial["version"], trial["previous"], phase, None, self.boots != trial["boot"]
            )
        installed = sorted(self.installed)
        is_under_test = unfinished and unfinished.phase not in (Phase.ARMED, Phase.REJECTED)
        return protocol.SurveyResult(
            "os",
            self.running,
            installed,
            installed,
            VERSIONS,
            VERSIONS,
            sorted(self.rejected),
            dict(self.failed_canaries),
            trial=unfinished,
            drained=self.noted_drain,
            problems=["no pulse"] if options["examine"] and self.is_sick and not is_under_test else [],
        )

    def _claim(self, options):
        self.noted_drain |= options["drain"]

    def _commit(self, options):
        if self.happens("commit fails"):
            self.trial = self.trial and {**self.trial, "state": "closed"}
            self.next_boot = None
            raise FleetError(ErrorCode.NO_SPACE, "the ESP is full")
        version = self.next_boot = options["version"]
        self.trial = {"version": version, "previous": self.running, "state": "open", "boot": self.boots}
        self.installed = {self.running, version}
        self.rejected.discard(version)

    def _verify(self, options):
        if self.running != options["version"]:
            return None
        if self.fate == "falls ill" and not self.is_out:
            self.sick_on.add(self.running)
        if self.is_sick:
            return self._result(problems=["no pulse"])
        return self._confirm(options) if options["confirm"] else options.get("close") and self._close(options)

    def _confirm(self, options):
        self.trial["state"] = "confirmed"
        return options.get("close") and self._close(options)

    def _reject(self, options):
        version, previous = options["version"], options["previous"]
        boot = self.trial["boot"] if self.trial and self.trial["state"] != "closed" else self.boots
        self.trial = {"version": version, "previous": previous, "state": "rejected", "boot": boot}
        self.rejected.add(version)
        self.next_boot = None
        if options["canary"]:
            self.failed_canaries[version] = options["canary"]

    def _withdraw(self, options):
        if self.trial["state"] == "rejected":
            self.rejected.discard(self.trial["version"])
        self.trial["state"], self.next_boot = "closed", None
        return self._result(withdrawn=True)

    def _close(self, options):
        if self.trial:
            self.trial["state"] = "closed"
        self.between_stones = options["keep_claim"]
        self.noted_drain &= options["keep_claim"] or not options["undrained"]

    def _note_canary(self, options):
        self.failed_canaries[options["version"]] = options["canary"]


class SimulatedFleet:
    def __init__(self, seed):
        chance = self.random = random.Random(seed)
        self.clock, self.bad_versions = 1.0, set()
        self.most_down = chance.choice([None, None, 1, 2, 4])
        self.forks = chance.randint(1, 6)
        self.settings = {
            "waves": tuple(parse_amount(size, "") for size in chance.choice([[1, "50%"], [1], ["100%"], [2, "100%"]])),
            "max_failures": parse_amount(chance.choice([0, 1, "50%", "100%"]), "", may_be_zero=True),
            "max_down": self.most_down and parse_amount(self.most_down, ""),
            "soak": chance.choice([0, 0, 60]),
            "pause": chance.choice([0, 30]),
            "revert_on_halt": chance.random() < 0.3,
        }
        bad = {chance.choice(VERSIONS[1:])} if chance.random() < 0.2 else set()
        all_sick, trouble = chance.random() < 0.1, chance.choice([0, 0.15, 0.4])
        groups = [self._group() for _ in range(chance.randint(1, 3))]
        self.machines = {}
        for number in range(chance.randint(1, 8)):
            limit, priority, settings = chance.choice(groups)
            fate = chance.choice(_FATES) if chance.random() < trouble else None
            running = chance.choice("1112")
            sick_on = bad | ({running} if all_sick or fate == "sick" else set(VERSIONS) if fate == "broken" else set())
            place = Placement(chance.choice([None, "a", "a", "b"]), chance.choice([limit, limit, 1, 3]), priority)
            cannot_boot = {"3"} if fate == "cannot boot" else set()
            machine = Machine(self, f"h{number}", place, settings, running, sick_on, cannot_boot, fate)
            machine.dead, machine.installed = fate in ("dead", "lost before the role"), {"1", running}
            self.machines[machine.name] = machine

    def _group(self):
        chance = self.random
        hooks = dict.fromkeys((HookKind.DRAIN, HookKind.UNDRAIN), ("tasks.yml",)) if chance.random() < 0.6 else {}
        checks = (TaskCheck("smoke", "smoke.yml", 1, 1),) if chance.random() < 0.3 else ()
        wishes = Wishes(chance.choice([None, None, None, "1", "2"]), ("2",) if chance.random() < 0.2 else ())
        settings = HostSettings(wishes, "/", True, "reboot", 4, 60, 0, 4, (), hooks, checks, (), {})
        return chance.randint(1, 3), chance.choice([0, 0, 1, -1]), settings

    # What must hold at every instant

    def taking_down(self, machine):
        if machine.is_out:
            return
        others = [one for one in self.machines.values() if one is not machine]
        down = [one for one in others if one.is_out or (one.is_sick and not machine.is_sick)]
        if (domain := machine.place.domain) is not None:
            limit = min(one.place.limit for one in self.machines.values() if one.place.domain == domain)
            assert sum(one.place.domain == domain for one in down) < limit, f"{machine.name} breaks its domain's limit"
        assert not self.most_down or len(down) < self.most_down, f"{machine.name} breaks rollout_max_down"

    def booted(self, machine):
        wishes = machine.settings.wishes
        allowed = {wishes.version or VERSIONS[-1], *wishes.via, *machine.installed - {machine.trial["version"]}}
        assert wishes.version or machine.running != "1" or machine.trial["previous"] == "1", "it went down unasked"
        assert not wishes.version or machine.running in allowed, f"{machine.name} does not follow its pin"

    # The controller

    def now(self):
        return self.clock

    def sleep(self, seconds):
        self.clock += seconds

    def say(self, text, *, is_detail=False):
        pass

    def publish(self):
        pass

    def run(self, mode=Mode.ROLLOUT, *, killed_after=None, stop_after_wave=None):
        """Returns the run as its report would show it, or None if it was killed."""
        for machine in self.machines.values():
            machine.finish_boot()
            machine.between_stones = False
        terms = RunTerms(protocol.Claimant("run", "", "", ""), mode, self.forks)
        settings = RunSettings(mode, stop_after_wave=stop_after_wave, **self.settings)
        run = RunState(terms, settings, self.clock, {name: self.survey(name, terms) for name in self.machines})
        run.versions = pinning.pin_versions(run.hosts.values(), mode)
        plan.plan_run(run, self.clock, check_mode=False)
        at_work, events, steps_taken = {}, [], 0
        while run.stage is not Stage.DONE:
            before = copy.deepcopy(run) if steps_taken == 3 else run
            decided, commands = scheduler.decide(run, events, self.clock)
            assert run == before, "the scheduler has changed the state that it was given"
            run, events = decided, []
            for command in commands:
                if isinstance(command, scheduler.Start):
                    host, machine = copy.copy(run.hosts[command.host]), self.machines[command.host]
                    at_work[host.name] = host, HostSteps(host, machine.settings, terms, machine, self)
                    at_work[host.name][1].start()
                elif isinstance(command, scheduler.RunTasks):
                    events.append(scheduler.TasksEnded("closed" if self.random.random() < 0.02 else None))
            while at_work and not events:
                steps_taken += 1
                if steps_taken == killed_after:
                    return None
                events += self._move_one(at_work)
            if not (events or at_work or run.stage is Stage.DONE):
                assert run.stage in (Stage.PAUSE, Stage.SOAK), "the run is stuck"
                self.clock = max(self.clock, run.until)
        run.conclude()
        self.spread_word_of_canaries(run)
        return run

    def survey(self, name, terms):
        machine = self.machines[name]
        host = HostState(name, machine.place)
        with preparation.ending_on_failure(host):
            preparation.survey(host, machine.settings, machine, terms.mode, terms.claimant)
        return host

    def spread_word_of_canaries(self, run):
        canaries = plan.FailedCanaries.of(run.hosts.values())
        for host in run.hosts.values():
            for version, canary in canaries.news_for(host):
                preparation.note_failed_canary(
                    self.machines[host.name].settings, self.machines[host.name], version, canary
                )

    def _move_one(self, at_work):
        name = self.random.choice(list(at_work))
        (host, steps), machine = at_work[name], self.machines[name]
        was_troubled, wanted = host.troubled, host.new_version
        if not host.hook:
            if host.todo[0] == "commit":
                assert wanted not in self.bad_versions, f"{name} is given {wanted}, which has failed its canary"
            steps.take_step()
        elif machine.happens("dropped by Ansible"):
            machine.run_hook(host.hook.kind)
            host.lose(self.clock)
        else:
            host.hook_failure = machine.run_hook(host.hook.kind)
            steps.take_step()
        if not host.order:
            del at_work[name]
        return [copy.copy(host)] if not host.order or host.troubled != was_troubled else []


_FATES = (
    *("dead", "lost before the role", "dies", "hangs", "sick", "sick", "broken", "falls ill", "cannot boot"),
    *("inhibited", "refuses to reboot", "drain fails", "undrain fails", "commit fails", "dropped by Ansible"),
)


def check_report(fleet, run):
    for host in run.hosts.values():
        machine = fleet.machines[host.name]
        if machine.drained:
            assert host.down and not run.is_clean(host), f"{host.name} is drained, and the report does not say so"
            assert "drained" in host.reason or host.outcome is Outcome.UNREACHABLE
        if run.is_clean(host):
            asked = host.to_version if run.settings.mode is Mode.ROLLBACK else machine.settings.wishes.version
            newest = min(VERSIONS[-1], run.versions["os"]) if not asked else None
            assert machine.running == asked or (newest and machine.running >= newest), f"{host.name} is not clean"
            assert not machine.is_out and not machine.next_boot
    if run.settings.mode is Mode.ROLLOUT:
        fleet.bad_versions.update(
            host.new_version for host in run.hosts.values() if host.canary and host.blames_version and host.switched
        )


def play(seed):
    """A few runs, of which some are killed. Returns the last one."""
    fleet = SimulatedFleet(seed)
    chance = fleet.random
    for _ in range(chance.randint(0, 2)):
        mode = Mode.ROLLBACK if chance.random() < 0.15 else Mode.ROLLOUT
        if run := fleet.run(mode, killed_after=chance.randint(1, 40), stop_after_wave=chance.choice([None, None, 1])):
            check_report(fleet, run)
        for machine in fleet.machines.values():
            # A guard ends a trial that nobody has confirmed.
            if machine.trial and machine.trial["state"] == "open" and chance.random() < 0.2:
                machine.rebooting = True
            if chance.random() < 0.05:
                machine.fate, machine.dead = "dead", True
    run = fleet.run(Mode.ROLLBACK if chance.random() < 0.2 else Mode.ROLLOUT)
    check_report(fleet, run)
    return fleet, run
