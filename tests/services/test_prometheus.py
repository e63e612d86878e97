"""Alerts and metrics, called directly, with real Prometheus and promtool as the judges."""

import threading
import time
from pathlib import Path

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._values import plain
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services import alerts, metrics
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.settings import read_alerts
from support.services.prometheus import Prometheus
from support.services.variables import ODD_NAMES, run_of, variables
from support.tools import require, run


@pytest.fixture
def settings(prometheus, monkeypatch):
    monkeypatch.setattr(alerts, "POLL", 0.5)
    own = {"url": prometheus.url, "ca_path": prometheus.ca}
    return lambda **keys: read_alerts(variables(alerts={**own, **keys}), ["/"])


def test_match_and_ignore_pick_among_the_alerts_that_fire(prometheus, settings):
    def names(**keys):
        return {dict(alert.labels)["alertname"] for alert in alerts.firing(settings(**keys))}

    prometheus.fire("DiskFull", "NodeDown", "Chatter", "Slow")
    assert names() == {"DiskFull", "NodeDown", "Chatter"}
    assert names(match={"severity": "critical"}) == {"DiskFull", "NodeDown"}
    assert names(match=["Disk.*", {"severity": "info|warning"}]) == {"DiskFull", "Chatter"}
    assert names(match={"severity": "critical"}, ignore="NodeDown") == {"DiskFull"}
    assert names(match="Disk") == set()


def test_a_wave_waits_for_an_alert_to_clear_but_not_for_ever(prometheus, settings):
    prometheus.fire("DiskFull")
    with pytest.raises(FleetError, match=r"^DiskFull on 127.0.0.1:\d+ is firing$"):
        alerts.await_quiet(settings(wait=1), print)
    lines = []
    alerts.await_quiet(settings(), lambda line: (lines.append(line), prometheus.fire()))
    assert len(lines) == 1 and "DiskFull" in lines[0]


def test_a_new_alert_ends_the_soak_and_an_old_one_has_until_its_end(prometheus, settings, monkeypatch):
    def after_the_first_look(*names):
        def look(given):
            monkeypatch.setattr(alerts, "firing", real)
            found = real(given)
            prometheus.fire(*names)
            return found

        monkeypatch.setattr(alerts, "firing", look)

    real = alerts.firing
    prometheus.fire("NodeDown")
    with pytest.raises(FleetError, match="NodeDown"):
        alerts.watch(settings(), time.time() + 1, print)
    after_the_first_look("NodeDown", "DiskFull")
    with pytest.raises(FleetError, match=r"^DiskFull on \S+ is firing$"):
        alerts.watch(settings(), time.time() + 3600, print)
    after_the_first_look()
    alerts.watch(settings(), time.time() + 15, print)


def test_a_prometheus_that_does_not_answer_is_no_all_clear(tmp_path, prometheus, settings):
    with pytest.raises(FleetError, match="certificate is refused"):
        alerts.firing(settings(ca_path=None))
    with pytest.raises(FleetError, match="HTTP status 404"):
        alerts.firing(settings(url=f"{prometheus.url}/elsewhere"))
    with Prometheus(tmp_path) as other:
        theirs = settings(url=other.url.replace("//", "//user:secret@"), ca_path=other.ca, timeout=5)
        threading.Timer(1, other.close).start()
        with pytest.raises(FleetError, match="does not answer") as caught:
            alerts.watch(theirs, time.time() + 3600, print)
    assert "secret" not in str(caught.value)


def test_odd_names_pass_promtool_and_come_out_of_prometheus_as_they_went_in(tmp_path, prometheus):
    path = tmp_path / "fleet.prom"
    metrics.write_run(str(path), run_of(*ODD_NAMES, version='1"\n', support_end="2031-01-01"), 2000, (), has_ended=True)
    metrics.write_status(str(path), [metrics.HostVersion("late")], 3000, ODD_NAMES)
    run("promtool", "check", "metrics", input=path.read_bytes(), text=False)
    prometheus.exposed = path.read_bytes().decode()
    found = prometheus.wait_until(lambda: prometheus.get("query", query="imagefleet_host_info")["result"])
    versions = {one["metric"]["host"]: one["metric"].get("version") for one in found}
    assert versions == {**dict.fromkeys(plain(ODD_NAMES), '1"\n'), "late": None}


def test_the_example_rules_pass_their_tests():
    require("promtool")
    run("promtool", "test", "rules", Path(__file__).with_name("rules_test.yml"))
