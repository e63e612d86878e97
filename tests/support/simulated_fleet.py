"""Fleets and controllers that exist only in memory, and that watch for themselves that no invariant is broken.

The planning, the scheduler, each host's states and its steps on the host are the real ones.
"""

import itertools
import random
from collections import Counter
from dataclasses import dataclass, field, replace

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import ErrorCode
from ansible_collections.imagefleet.linux.plugins.module_utils._system.rollout_record import Claimant
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.protocol import Action, ActivationKind
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch import journey, looks, remote, survey
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet import conclusion, events, plan, scheduler
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.fleet.state import (
    Moment,
    Phase,
    RunTerms,
    Sighting,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.host import states
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.host.observation import (
    Cause,
    Failure,
    Observation,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.host.transitions import Done
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.outcomes import Outcome, Result
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.surveyed import Surveyed
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.report.current import CurrentReport
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.host import (
    HookKind,
    HostSettings,
    TaskCheck,
    Wishes,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Mode, Placement, RunSettings
from support.planning import run_settings
from support.simulated_host import Files, Line, Machine, run_check

FAULTS = {
    "line": {"before": ("is lost", "arrives late"), "after": ("is lost", "is sent twice")},
    "host": dict.fromkeys(
        ("before", "after"),
        ("power cut", "cut in a write", "dies", "full", "read-only", "broken", "no repository", "neighbour dies"),
    ),
    "controller": dict.fromkeys(("before", "after"), ("killed", "killed", "clock jumps")),
}


class Killed(BaseException):
    pass


def host_settings(*, drains=False, task_check=False, reboot=True, reboot_timeout=4, **wishes):
    hooks = dict.fromkeys((HookKind.DRAIN, HookKind.UNDRAIN), ("tasks.yml",)) if drains else {}
    checks = (TaskCheck("smoke", "smoke.yml", 1, 1),) if task_check else ()
    options = {"activation": ActivationKind.BOOT if reboot else ActivationKind.REFRESH}
    return HostSettings(
        Wishes(**wishes), "/", reboot, "reboot", reboot_timeout, 14400, 0, 600, (), hooks, checks, (), options
    )


def outcomes(run):
    return {name: host.outcome for name, host in run.hosts.items()}


def verdicts(run):
    return {name: host.result.verdict for name, host in run.hosts.items()}


class SimulatedFleet:
    """It is the clock too. `script` holds the faults that a test has asked for, and `rate` is that of random ones."""

    def __init__(self, seed=0, newest="2"):
        self.random, self.rate, self.forks = random.Random(seed), 0, 5
        self.repository = {str(version): "first build" for version in range(1, int(newest) + 1)}
        self.machines, self.script, self.late, self.alive = {}, [], [], {}
        self.struck, self.transitions, self.ordered_bad = Counter(), set(), set()
        self._time, self._jump, self._ticks, self._runs = 1000.0, 0, itertools.count(1), itertools.count(1)

    def add(self, name, *, running="1", domain=None, limit=1, priority=0, settings=None, **fields):
        machine = Machine(
            self, name, Placement(domain, limit, priority), settings or host_settings(), running, **fields
        )
        for version in {"1", running}:
            machine.install(version)
        self.machines[name] = machine
        return machine

    def run(self, mode="rollout", *, limit=None, **settings):
        """Returns the run as its report shows it, or None if it was killed."""
        (run,) = self.run_together(Controller(self, run_settings(mode, **settings), limit))
        return run

    def run_together(self, *controllers):
        for turns in itertools.count():
            assert turns < 20_000, "the run is stuck"
            if not (going := [one for one in controllers if one.id in self.alive]):
                break
            if self.late and self.random.random() < 0.1:
                self.late.pop()()
            self.random.choice(going).take_turn()
        # The claims of a killed run expire, and its hosts come up.
        self.sleep(200)
        for machine in self.machines.values():
            machine.come_up()
        return [one.result for one in controllers]

    def when(self, moment, what, fault, host=None):
        """`fault` is the name of one, or a function of the machine. It strikes once."""
        self.script.append((moment, what, host, fault))

    def fire_guards(self):
        for machine in self.machines.values():
            if machine.guarded == machine.running and machine.unchecked:
                machine.go_down()
                machine.come_up()

    def mend(self):
        self.rate, self.script = 0, []
        for machine in self.machines.values():
            machine.troubles, machine.esp, machine.is_dead = set(), "fine", False
            machine.come_up()

    # The clock

    def steady(self):
        return self._time

    def now(self):
        return Moment(self._time, self._time + self._jump)

    def sleep(self, seconds):
        self._time += seconds

    def tick(self):
        self._time += 0.001
        return next(self._ticks)

    def next_run_id(self):
        return f"run-{next(self._runs):03}"

    # Faults

    def strike(self, machine, moment, what):
        """Returns the fault, if it is one of the line."""
        self.tick()
        entry = next((one for one in self.script if one[:2] == (moment, what) and one[2] in (None, machine.name)), None)
        if entry:
            self.script.remove(entry)
            fault = entry[3]
        elif self.rate and self.random.random() < self.rate:
            place = self.random.choice(list(FAULTS))
            fault = self.random.choice(FAULTS[place][moment])
            self.struck[moment, what, place] += 1
        else:
            return None
        if callable(fault):
            return fault(machine)
        if fault == "killed":
            raise Killed
        if fault == "clock jumps":
            self._jump += 3600
        elif fault == "power cut":
            self.cut_power(machine)
        elif fault == "cut in a write":
            machine.cut_after = self.random.randrange(6)
        elif fault in ("full", "read-only"):
            machine.esp = fault
        elif fault in ("dies", "neighbour dies", "broken"):
            victim = self.random.choice(list(self.machines.values())) if fault == "neighbour dies" else machine
            victim.out_since = victim.out_since if victim.is_out or victim.is_sick else self.tick()
            if fault == "broken" and not victim.is_sick:
                victim.broken_since = self.tick()
            victim.troubles.add(fault)
            victim.is_dead |= fault != "broken"
        elif fault == "no repository":
            machine.troubles.add(fault)
        return fault

    def cut_power(self, machine):
        # A run cannot tell this from a boot that failed, if it comes before the run has seen the version.
        machine.failed.update(filter(None, [machine.guarded]))
        machine.troubles.add("has lost power")
        machine.come_up()
        machine.go_down()

    # What must hold at every instant

    def taking_down(self, machine):
        """Invariant 7. What has happened since the run claimed the host and looked around, it cannot know."""
        if machine.is_out:
            return
        machine.out_since = self.tick()
        controller = self.alive.get(machine.record.last_run)
        if not controller or (machine.record.drained and machine.name not in controller.looked_from):
            return
        known_at = controller.looked_from.get(machine.name, controller.began)

        def is_down(other):
            is_known = other.out_since < known_at or not other.troubles
            is_ailing = other.is_sick and other.broken_since < known_at and not machine.is_sick
            return other is not machine and is_known and (other.is_out or is_ailing)

        def domains(one):
            return Surveyed(one.name, one.place, control_plane=one.control_plane).domains

        for domain in domains(machine):
            members = [one for one in self.machines.values() if domain in domains(one)]
            limit = min(domains(one)[domain] for one in members)
            assert sum(map(is_down, members)) < limit, f"{machine.name} breaks the limit of {domain}"
        if (most := controller.settings.max_down) and len(self.alive) == 1:
            known_at = controller.began
            assert sum(map(is_down, controller.machines.values())) < most.of(0), (
                f"{machine.name} breaks rollout_max_down"
            )

    def recorded(self, machine, record):
        """Invariant 8."""
        failed = {version for one in self.machines.values() for version in one.failed}
        for version in (*record.rejected, *record.failed_canaries):
            assert version in failed | self.ordered_bad, f"{version} is banned on {machine.name} with no evidence"

    def booted(self, machine, before):
        """Invariants 9 and 10."""
        if machine.unchecked and machine.settings.reboot and machine.running != before:
            assert machine.default == before, f"a second boot of {machine.name} would not be its old version"
        for controller in self.alive.values():
            if machine.record.last_run == controller.id and "has lost power" not in machine.troubles:
                controller.report.check(machine)


@dataclass
class KeptReport(CurrentReport):
    """It is kept in memory."""

    run: object = None

    def write(self, run, now):
        self.run = run

    def check(self, machine):
        host = self.run and self.run.hosts.get(machine.name)
        if host and machine.name not in self.in_doubt and not machine.fleet.late:
            assert host.condition.running in (None, machine.running), f"the report is wrong about {machine.name}"


@dataclass
class Controller:
    """`looked_from` is when each host's request for room was made."""

    fleet: SimulatedFleet
    settings: RunSettings
    limit: tuple | None = None
    run: object = None
    result: object = None
    report: KeptReport = field(default_factory=KeptReport)
    looked_from: dict = field(default_factory=dict)

    def __post_init__(self):
        fleet = self.fleet
        self.id, self.began = fleet.next_run_id(), fleet.tick()
        self.terms = RunTerms(Claimant(self.id, self.id, self.id, ""), self.settings.mode, fleet.forks, fleet.now())
        self.machines = {name: one for name, one in fleet.machines.items() if name in (self.limit or fleet.machines)}
        self.positions, self.journeys, self.resting, self.events, self.looks = {}, {}, {}, [], []
        self.looks_taken, self.told = 0, []
        fleet.alive[self.id] = self

    def take_turn(self):
        try:
            self._move() if self.run else self._plan()
            if self.run.phase is Phase.DONE:
                self._end()
        except Killed:
            del self.fleet.alive[self.id]

    def _plan(self):
        fleet, hosts = self.fleet, [self._survey(machine) for machine in self.machines.values()]
        outsiders = [self._placed(one) for name, one in fleet.machines.items() if name not in self.machines]
        outsiders = [one for one in outsiders if one.domains and self.settings.look_beyond_limit]
        unknown = [host.name for host in (*hosts, *outsiders) if not (host.survey.image or host.is_lost)]
        sightings = {name: self._look(name) for name in unknown}
        self.run = plan.plan_run(self.terms, self.settings, hosts, outsiders, sightings, fleet.now().wall)
        if self.settings.mode is Mode.ROLLBACK:
            fleet.ordered_bad.update(host.pending_goal.path[0] for host in self.run.hosts.values() if host.task)
            fleet.ordered_bad.update(version for _, version in self.run.condemned)
        elif any(host.pending_goal.ban for host in self.run.hosts.values() if host.task):
            fleet.ordered_bad.update(host.pending_goal.path[0] for host in self.run.hosts.values() if host.task)

    def _placed(self, machine):
        wishes, reboots = machine.settings.wishes, machine.settings.reboot
        return Surveyed(machine.name, machine.place, wishes, reboots=reboots, control_plane=machine.control_plane)

    def _survey(self, machine):
        request = survey.survey_request(machine.settings, self.settings.mode, machine.settings.wishes.version)
        host = survey.with_survey(self._placed(machine), Line(machine).step(request, 1), self.terms)
        self.positions[machine.name] = host.survey.position
        return host

    def _look(self, name):
        machine, self.looks_taken = self.fleet.machines[name], self.looks_taken + 1
        if machine.is_dead or machine.is_rebooting:
            return Sighting("it did not answer a look", is_silent=True)
        files, failed = Files(machine), "pulse" * machine.is_sick
        times = self.fleet.steady(), *files.signs_of_life()
        return looks.sighting_of([files.read()], files.boot_id, *times, self.terms.claimant, failed)

    def _move(self):
        """Whatever is to happen next, of all that may."""
        fleet = self.fleet
        choices = [*self.journeys.keys() - {name for name, rest in self.resting.items() if rest == "room"}]
        choices = [*sorted(choices), *([0] if self.looks else []), *([1] * bool(self.events))]
        choice = fleet.random.choice(choices) if choices else 1
        if choice == 1:
            if not self.events:
                assert self.run.phase is Phase.PLANNED or scheduler.needs_time(self.run), "the run is stuck"
                fleet.sleep(max(1 if len(fleet.alive) == 1 else 0.1, self.run.until - fleet.steady()))
            self._decide()
        elif choice == 0:
            name = self.looks.pop(0)
            self.events.append(events.Sighted(name, self._look(name)))
        elif choice in self.resting:
            self._run_tasks(choice, self.resting.pop(choice))
        else:
            self._advance(choice)

    def _decide(self):
        fleet, arrived, self.events = self.fleet, self.events, []
        fleet.tick()
        self.run, commands = scheduler.decide(self.run, arrived, fleet.now())
        self.report.note_change()
        self.report.keep_up(self.run, fleet, starting=[one.host for one in commands if isinstance(one, events.Start)])
        for command in commands:
            if isinstance(command, events.Start):
                machine, trip = self.machines[command.host], Observation.of(self.positions[command.host])
                trip = journey.Trip(command.goal, trip)
                parts = machine.settings, self.terms, Line(machine), fleet, self._hear
                self.journeys[machine.name] = journey.Journey(machine.name, trip, *parts)
            elif isinstance(command, events.Admit):
                del self.resting[command.host]
                self._answer(command.host, Failure(Cause.NO_ROOM, command.refusal) if command.refusal else Done())
            elif isinstance(command, events.Look):
                self.looks += command.hosts
            elif isinstance(command, events.RunTasks):
                first = next(iter(self.machines.values()))
                self.events.append(
                    events.TasksEnded(
                        "closed" if fleet.strike(first, "before", f"run's {command.event}") == "fails" else None
                    )
                )
            else:
                self.told.append(command)

    def _hear(self, notice):
        if not isinstance(notice, (journey.Line, journey.Download, journey.Log)):
            self.events.append(notice)

    def _state(self, name):
        trip = self.journeys[name].trip
        means = remote.means_of(self.machines[name].settings, self.id)
        return None if trip.goal.errand == "stage" else type(states.state_of(trip.goal, means, trip.seen)).__name__

    def _answer(self, name, answer):
        before = self._state(name)
        self.journeys[name].answer(answer)
        self.fleet.transitions.add((before, self._state(name)))

    def _advance(self, name):
        before, rest = self._state(name), self.journeys[name].advance()
        trip = self.journeys[name].trip
        assert len(trip.seen.attempts) < 200, f"{name} goes round in circles"
        self.fleet.transitions.add(
            (before, "Ended" if before and isinstance(rest, events.Finished) else self._state(name))
        )
        if isinstance(rest, journey.NeedsTasks):
            self.resting[name] = rest.kind
        elif isinstance(rest, events.AsksRoom):
            self.resting[name], self.looked_from[name] = "room", self.fleet.tick()
            self.events.append(rest)
        elif rest:
            del self.journeys[name]
            self.positions[name] = self.positions[name] if trip.goal.errand == "stage" else trip.seen.position
            self.events.append(rest)

    def _run_tasks(self, name, kind):
        """The operator's."""
        fleet, machine, what = self.fleet, self.machines[name], f"{kind} tasks"
        fault, answer = fleet.strike(machine, "before", what), Done()
        machine.come_up()
        if fault == "fails":
            answer = Failure(Cause.ERROR, f"the {what} failed", ErrorCode.HOOK_FAILED)
        elif fault != "is lost" and not machine.is_dead:
            if kind is HookKind.DRAIN:
                assert machine.record.drained or machine.troubles, f"{name} is drained, and its record does not say so"
                fleet.taking_down(machine)
            if kind is not HookKind.CHECK:
                machine.is_drained = kind is HookKind.DRAIN
                machine.story.append(kind.value)
            elif run_check(machine):
                answer = Failure(Cause.SICKNESS, "no pulse", ErrorCode.UNHEALTHY)
        if "is lost" in (fault, fleet.strike(machine, "after", what)) or machine.is_dead:
            self._decide()
            del self.journeys[name]
            lost = Result(Outcome.UNREACHABLE, "Ansible lost the host")
            self.events.append(conclusion.interruption(self.run.hosts[name], lost, fleet.steady()))
        else:
            self._answer(name, answer)

    def _end(self):
        run = conclusion.concluded(self.run)
        self._check(run)
        for name, memo in conclusion.memos(run).items():
            machine = self.machines[name]
            Line(machine).step(replace(remote.base_request(machine.settings, Action.NOTE), **vars(memo)), 1)
        self.result = run
        del self.fleet.alive[self.id]

    def _check(self, run):
        """Invariants 9 and 10, for the last report. A host may have met with a fault since the run last saw it."""
        for name, host in run.hosts.items():
            machine = self.machines[name]
            if machine.troubles or machine.record.last_run not in (None, self.id) or self.fleet.late:
                continue
            assert host.condition.running in (None, machine.running), f"the report is wrong about {name}"
            if machine.is_drained:
                assert host.is_out and not run.is_clean(host), f"{name} is drained, and the report does not say so"
            if run.is_clean(host) and self.settings.mode is not Mode.STAGE:
                assert not (machine.is_out or machine.one_shot or machine.is_sick), f"{name} is not clean"
                assert machine.running == host.course.to_version, f"{name} is not clean"
            if (
                machine.running in machine.sick_on
                and host.account.is_changed
                and host.outcome is not Outcome.UNREACHABLE
            ):
                is_cornered = not machine.installed - machine.sick_on or machine.running == host.course.from_version
                assert is_cornered or not machine.unchecked, f"{name} is left on a version that has failed"


def random_fleet(seed):
    """With the settings of its runs."""
    fleet = SimulatedFleet(seed, newest="3")
    chance = fleet.random
    fleet.forks = chance.randint(1, 6)
    settings = {
        "waves": chance.choice([[1, "50%"], [1], ["100%"], [2, "100%"]]),
        "max_failures": chance.choice([0, 1, "50%", "100%"]),
        "max_down": chance.choice([None, None, 1, 2, 4]),
        "soak": chance.choice([0, 0, 60]),
        "pause": chance.choice([0, 30]),
        "revert_on_halt": chance.random() < 0.3,
    }
    bad, reboot = {chance.choice("23")} if chance.random() < 0.25 else set(), chance.random() < 0.8
    groups = [
        host_settings(
            drains=chance.random() < 0.6,
            task_check=chance.random() < 0.3,
            reboot=reboot,
            version=chance.choice([None, None, None, None, "1", "2"]),
            via=("2",) if chance.random() < 0.2 else (),
        )
        for _ in range(chance.randint(1, 2))
    ]
    for number in range(chance.randint(1, 5)):
        running = chance.choice("1112")
        machine = fleet.add(
            f"h{number}",
            running=running,
            domain=chance.choice([None, "a", "a", "b"]),
            limit=chance.choice([1, 1, 2, 3]),
            priority=chance.choice([0, 0, 0, 1]),
            settings=chance.choice(groups),
            control_plane="control plane" if chance.random() < 0.15 else None,
            slots=chance.choice([2, 3]),
        )
        if running not in bad:
            (machine.cannot_boot if reboot and chance.random() < 0.3 else machine.sick_on).update(bad)
        if chance.random() < 0.1:
            machine.troubles.add(chance.choice(["inhibited", "refuses to reboot", "kexec", "broken", "no keyring"]))
    return fleet, settings


def play(seed):
    """A few runs that meet with faults. Then all is mended, and one more run must finish."""
    fleet, settings = random_fleet(seed)
    chance, seen = fleet.random, Counter()
    fleet.rate = chance.choice([0.01, 0.03, 0.06])
    for _ in range(chance.randint(1, 2)):
        if chance.random() < 0.1:
            fleet.when("before", chance.choice(["run's gate", "drain tasks", "undrain tasks"]), "fails")
        if chance.random() < 0.3:
            fleet.when("before", "revert", chance.choice(["full", "read-only", "no repository"]))
        mode = "rollback" if chance.random() < 0.15 else "rollout"
        names = list(fleet.machines)
        parts = [names[::2], names[1::2] or names] if chance.random() < 0.2 else [None]
        own = run_settings(mode, stop_after_wave=chance.choice([None, None, None, 1]), **settings)
        for run in filter(None, fleet.run_together(*(Controller(fleet, own, part) for part in parts))):
            seen.update(outcomes(run).values())
        if chance.random() < 0.3:
            fleet.fire_guards()
    fleet.mend()
    is_recalling = settings["revert_on_halt"] and any(_is_recalled(one) for one in fleet.machines.values())
    on_their_way, run = len(fleet.late), fleet.run(**settings)
    if len(fleet.late) < on_their_way and any(host.sighting.is_rival for host in run.hosts.values()):
        # An earlier run's claim has arrived in the middle of this one, so the last fault was not over yet.
        run = fleet.run(**settings)
    for arrive in fleet.late:
        before = {name: (one.stored, one.running, one.boots) for name, one in fleet.machines.items()}
        arrive()
        changed = [name for name, one in fleet.machines.items() if before[name][1:] != (one.running, one.boots)]
        assert not changed, f"a late step has changed {changed}"
    check_finished(fleet, run, may_halt=is_recalling)
    return fleet, seen


def check_finished(fleet, run, *, may_halt=False):
    machines = fleet.machines.values()
    for machine in machines:
        record = machine.record
        is_open = record.trial and record.trial.is_open
        assert not (machine.is_out or is_open or record.drained or machine.one_shot), f"{machine.name} is left out"
        assert not machine.settings.reboot or machine.default == machine.running, f"{machine.name} is about to switch"
    has_bad = any(
        one.sick_on or one.cannot_boot or one.record.rejected or one.record.failed_canaries for one in machines
    )
    assert has_bad or may_halt or run.ends_clean, "one rerun has not finished"


def _is_recalled(machine):
    return machine.record.trial and machine.record.trial.is_recalled
