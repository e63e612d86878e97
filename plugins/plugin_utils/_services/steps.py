"""What the tasks in the role's folder `services` do."""

from __future__ import annotations

import time

from ansible.utils.display import Display

from ...module_utils._errors import FleetError
from .._ansible import Ansible
from .._controller_files import project_directories
from .._role_variables import role_variables
from .._rollout.dispatch.store import Store, Warned
from .._rollout.report.printer import Printer
from .._rollout.report.terminal import plain
from .._rollout.routes import Route
from .._rollout.run_state import RunState, RunTerms
from .._rollout.scheduler import RunEvent
from .._variables import as_choice, invalid
from . import alerts, kubernetes, metrics, webhook
from .http import request
from .settings import NodeSettings, read_alerts, read_kubernetes, read_webhook


class ServiceSteps:
    def __init__(self, ansible: Ansible, store: Store) -> None:
        self._ansible, self._store, self._printer = ansible, store, Printer(store.directory)
        self._variables, self._search_path = role_variables(ansible), project_directories(ansible.variables)
        self._host = store.host(str(ansible.variables["inventory_hostname"]))

    # For one host

    def drain(self) -> None:
        # A host that is going back may have rebooted by itself a moment ago.
        boot_id = None if self._host.troubled else self._host.boot_id
        kubernetes.drain(self._node, self._store.load(RunTerms).claimant.run, boot_id)

    def await_node(self) -> None:
        # Before the plan, the survey has had its look at the node.
        if self._host.order is not Route.EXAMINE:
            kubernetes.await_ready(self._node, self._host.boot_id, needs_heartbeat=not self._variables["reboot"])

    def uncordon(self) -> None:
        if not kubernetes.uncordon(self._node):
            self._printer.about(self._host.name, "its node stays cordoned, since somebody else has cordoned it")

    # For the run

    def heed_alerts(self) -> None:
        settings = read_alerts(self._variables, self._search_path)
        if not settings:
            raise invalid(f"rollout_alerts is no longer set for {self._host.name}")
        if self._event is RunEvent.GATE:
            alerts.await_quiet(settings, self._printer.say)
        elif self._event is RunEvent.SOAK:
            alerts.watch(settings, self._store.load(RunState).until - time.time(), self._printer.say)
        else:
            for warning in alerts.rehearse(settings, check_mode=self._ansible.check_mode):
                self._warn(warning)

    def announce(self) -> None:
        """It never fails, or the operator's notify tasks would be left out."""
        run, event = self._store.load(RunState), self._event
        try:
            if path := run.settings.metrics_file:
                inventory = self._ansible.variables["groups"]["all"]
                metrics.write_run(path, run, time.time(), inventory, has_ended=event is RunEvent.END)
        except FleetError as error:
            self._warn(f"rollout_metrics_file was not written: {error.message}")
        try:
            if endpoint := read_webhook(self._variables, self._search_path):
                request(endpoint, endpoint.url, webhook.message(run, event))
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
        raise invalid(f"rollout_kubernetes is no longer set for {self._host.name}")
