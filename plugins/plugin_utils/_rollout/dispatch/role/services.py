"""What the tasks in the role's folder `services` do."""

from __future__ import annotations

from ansible.utils.display import Display

from .....module_utils._errors import FleetError
from ...._ansible import Ansible
from ...._controller_files import project_directories
from ...._role_variables import role_variables
from ...._services import alerts, kubernetes, metrics, webhook
from ...._services.http import request
from ...._services.progress import HeldBack, HostVersion, RunProgress
from ...._services.settings import NodeSettings, read_alerts, read_kubernetes, read_webhook
from ...._text import plain
from ...._variables import as_choice, invalid
from ...fleet.conclusion import concluded
from ...fleet.events import RunEvent
from ...fleet.state import RunState, RunTerms
from ...host.goal import Errand
from ...planning.surveyed import Surveyed
from ...report.printer import Printer
from ..clock import Clock
from ..journey import Trip
from ..store import Store, Warned


class ServiceSteps:
    def __init__(self, ansible: Ansible, store: Store) -> None:
        self._ansible, self._store, self._printer, self._clock = ansible, store, Printer(), Clock()
        self._variables, self._search_path = role_variables(ansible), project_directories(ansible.variables)
        self._name = str(ansible.variables["inventory_hostname"])

    # For one host

    def drain(self) -> None:
        seen = self._store.load(Trip, self._name).seen
        # A host that is going back, or that an earlier run has left, may have rebooted by itself a moment ago.
        boot_id = None if seen.setback or seen.first.trial else seen.position.boot_id
        kubernetes.drain(self._node, self._store.load(RunTerms).claimant.run, boot_id)

    def await_node(self) -> None:
        trip = self._store.load(Trip, self._name)
        # Before the plan, the survey has had its look at the node.
        if trip.goal.errand is not Errand.EXAMINE:
            reboots = self._store.load(Surveyed, self._name).reboots
            kubernetes.await_ready(self._node, trip.seen.position.boot_id, needs_heartbeat=not reboots)

    def uncordon(self) -> None:
        if not kubernetes.uncordon(self._node):
            self._printer.about(self._name, "its node stays cordoned, since somebody else has cordoned it")

    # For the run

    def heed_alerts(self) -> None:
        settings, run = read_alerts(self._variables, self._search_path), self._store.load(RunState)
        if not settings:
            raise invalid(f"rollout_alerts is no longer set for {self._name}")
        if self._event is RunEvent.GATE:
            alerts.await_quiet(settings, self._printer.say)
        elif self._event is RunEvent.SOAK:
            alerts.watch(settings, run.until - self._clock.steady(), self._printer.say)
        elif run.terms.is_check or any(host.task for host in run.hosts.values()):
            for warning in alerts.rehearse(settings, check_mode=run.terms.is_check):
                self._warn(warning)

    def announce(self) -> None:
        """It never fails, or the operator's notify tasks would be left out."""
        run = self._store.load(RunState)
        progress = progress_of(run, self._event)
        try:
            if path := run.settings.metrics_file:
                metrics.write_progress(path, progress, self._clock.now().wall, self._ansible.variables["groups"]["all"])
        except FleetError as error:
            self._warn(f"rollout_metrics_file was not written: {error.message}")
        try:
            if endpoint := read_webhook(self._variables, self._search_path):
                request(endpoint, endpoint.url, webhook.body(progress))
        except FleetError as error:
            self._warn(f"a message to rollout_webhook was not delivered: {error}")

    def _warn(self, text: str) -> None:
        Display().warning(plain(text))
        self._store.post(Warned(plain(text)))

    @property
    def _event(self) -> RunEvent:
        return as_choice(self._ansible.arguments.get("event"), "event", RunEvent)

    @property
    def _node(self) -> NodeSettings:
        if settings := read_kubernetes(self._variables, self._search_path):
            return settings
        raise invalid(f"rollout_kubernetes is no longer set for {self._name}")


def progress_of(run: RunState, event: RunEvent) -> RunProgress:
    run = concluded(run) if event is RunEvent.END else run
    hosts = run.hosts.values()
    in_wave = [run.hosts[name].outcome for name in run.waves[run.wave - 1].hosts] if event is RunEvent.WAVE else []
    return RunProgress(
        event=event.value,
        run_id=run.terms.claimant.run,
        mode=run.settings.mode.value,
        started=run.terms.started.wall,
        hosts=[
            HostVersion(one.name, one.image, one.shown(one.condition.running), one.condition.support_end, one.expiries)
            for one in hosts
        ],
        versions=run.versions,
        totals={outcome.value: count for outcome, count in run.totals.items()},
        bytes_downloaded=sum(host.account.bytes_downloaded for host in hosts),
        hosts_with_work=sum(host.task is not None for host in hosts),
        wave=run.wave,
        waves=len(run.waves),
        wave_totals={outcome.value: in_wave.count(outcome) for outcome in run.totals},
        halted=run.halted,
        stopped_after=run.stopped_after,
        is_clean=run.ends_clean,
        held_back=[HeldBack(one.name, hold.version, hold.files) for one in hosts if (hold := one.course.hold)],
        warnings=run.warnings,
    )
