"""The shapes and states of other servers with Prometheus's API. tests/services has Prometheus itself."""

import json
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services import alerts
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.settings import read_alerts
from support.services.daemons import Daemons
from support.services.variables import variables

RULE = {"type": "alerting", "name": "Down", "query": "up == 0", "labels": {"severity": "page"}, "health": "ok"}
NEVER = "could never hold a wave back"


def answer(data, **more):
    return {"status": "success", "data": data, **more}


def rules(*found, **more):
    return {"rules": answer({"groups": [{"rules": [{**RULE, **one} for one in found]}]}, **more)}


def active(state, key="alerts", **labels):
    return {"alerts": answer({key: [{"labels": {"alertname": "Down", **labels}, "state": state}]})}


QUIET = {**rules({}), "alerts": answer({"alerts": []})}
EXTERNAL = {"status/config": answer({"yaml": "global:\n  external_labels:\n    cluster: 01\n"})}


class Server(Daemons):
    """`answers` are by path. Of a list, each request takes the next, and the last stays."""

    def start(self):
        server = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = server.answers.get(self.path.partition("?")[0].removeprefix("/api/v1/"))
                if isinstance(body, list):
                    body = body.pop(0) if body[1:] else body[0]
                self.send_response(200 if body else 404)
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

            def log_message(self, *_):
                pass

        self.url = f"http://127.0.0.1:{self.serve(HTTPServer(('127.0.0.1', 0), Handler))}"


@pytest.fixture(scope="module")
def server():
    with Server() as server:
        yield server


@pytest.fixture
def settings(server, monkeypatch):
    monkeypatch.setattr(alerts, "POLL", 0)

    def settings(answers, **keys):
        server.answers = {**QUIET, **answers}
        return read_alerts(variables(alerts={"url": server.url, "wait": 0, **keys}), [])

    return settings


@pytest.mark.parametrize(
    ("answers", "keys", "objection"),
    [
        (rules({"health": "unknown"}), {}, "the rule Down has not been evaluated yet"),
        (rules({"lastEvaluation": "0001-01-01T00:00:00Z"}), {}, "has not been evaluated"),
        (rules({"health": "err", "lastError": "many-to-many"}), {}, "Down cannot be evaluated: many-to-many"),
        (rules({}, warnings=["store b is away"]), {}, "is not whole: store b is away"),
        ({"alerts": answer({"alerts": None}, warnings=["ruler a is away"])}, {}, "is not whole: ruler a"),
        (rules({}, isPartial=True), {}, "is not whole"),
        ({"rules": answer({"groups": [{"rules": [RULE]}], "groupNextToken": "b"})}, {}, "only some of its rules"),
        ({"alerts": {**QUIET["alerts"], "status": "error", "error": "no quorum"}}, {}, "reports an error: no quorum"),
        *(({"alerts": answer(data)}, {}, "does not answer as") for data in ({}, [], {"alerts": {}}, {"alerts": [1]})),
        ({"rules": None}, {}, "/api/v1/rules: HTTP status 404"),
        *(
            (active(state), {}, "^Down is firing")
            for state in ("FIRING", "Alerting", "Alerting (NoData)", "Recovering")
        ),
        (active("firing", key="Alerts"), {}, "^Down is firing"),
        *((active(state), {}, f"is in the state '{state}'") for state in ("NoData", "Error", "burning")),
        (rules(), {}, f"{NEVER}, as .* has no alerting rules"),
        (rules({"type": "recording"}), {}, "has no alerting rules"),
        *(({}, {"match": match}, NEVER) for match in ("Dwon", {"severity": "critical"}, {"cluster": "a"})),
        ({}, {"ignore": {"severity": "page"}}, NEVER),
        ({"label/job/values": answer(["node"])}, {"match": {"job": "nod"}}, NEVER),
        (EXTERNAL, {"match": {"cluster": "02"}}, NEVER),
        ({**EXTERNAL, **active("firing")}, {"match": {"cluster": "01"}}, "^Down is firing"),
    ],
)
def test_the_gate_stays_shut(settings, answers, keys, objection):
    with pytest.raises(FleetError, match=objection):
        alerts.await_quiet(settings(answers, **keys), print)


@pytest.mark.parametrize(
    ("answers", "keys"),
    [
        ({"alerts": answer({"alerts": None}, infos=["a hint"])}, {}),
        *((active(state), {}) for state in ("pending", "inactive", "Normal", "Normal (NoData)", "Pending")),
        (rules({}, {"name": "Other", "health": "err"}), {"ignore": "Other"}),
        (rules({}, {"name": "Other", "health": "unknown"}), {"match": "Down"}),
        (rules({"labels": {"severity": "{{ $labels.level }}"}}), {"match": {"severity": "critical"}}),
        (rules({"query": 'absent(up{job="db"})'}) | {"label/job/values": answer([])}, {"match": {"job": "db"}}),
        ({"label/rack/values": answer(["a"])}, {"match": {"rack": "a|b"}}),
        ({}, {"match": {"instance": "web.*"}}),
        ({**EXTERNAL, **active("firing", cluster="02")}, {"match": {"cluster": "01"}}),
    ],
)
def test_the_gate_opens(settings, answers, keys):
    alerts.await_quiet(settings(answers, **keys), pytest.fail)


def test_a_restart_is_waited_out_and_a_soak_does_not_end_on_it(settings):
    def restarting():
        return {"rules": [rules({"health": health})["rules"] for health in ("unknown", "unknown", "ok")]}

    lines = []
    alerts.await_quiet(settings(restarting(), wait=600), lines.append)
    assert len(lines) == 1 and "not been evaluated" in lines[0]
    then_firing = {"alerts": [QUIET["alerts"], QUIET["alerts"], active("firing")["alerts"]]}
    with pytest.raises(FleetError, match="Down is firing"):
        alerts.watch(settings({**restarting(), **then_firing}, wait=1), 0, print)


def test_the_start_of_a_run_refuses_only_a_gate_that_could_never_close(settings):
    assert alerts.rehearse(settings({"rules": None}), check_mode=False) == []
    assert "the run would halt" in alerts.rehearse(settings({"rules": None}), check_mode=True)[0]
    (warning,) = alerts.rehearse(settings(active("firing"), match=["Down", "Dwon"]), check_mode=False)
    assert "{alertname: Dwon} fits no rule" in warning
    with pytest.raises(FleetError, match=NEVER):
        alerts.rehearse(settings(rules()), check_mode=False)
