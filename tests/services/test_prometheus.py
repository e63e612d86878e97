"""Alerts and metrics, called directly, with real Prometheus and promtool as the judges."""

import threading
from pathlib import Path

import pytest
import requests

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._values import plain
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services import alerts, metrics
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.progress import HostVersion
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.settings import read_alerts
from support.servers import free_port
from support.services.daemons import Daemons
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
        return {dict(alert.labels)["alertname"] for alert in alerts.Gate(settings(**keys)).read().firing}

    prometheus.fire("DiskFull", "NodeDown", "Chatter", "Slow")
    assert names() == {"DiskFull", "NodeDown", "Chatter"}
    assert names(match={"severity": "critical"}) == {"DiskFull", "NodeDown"}
    assert names(match=["Disk.*", {"severity": "info|warning"}]) == {"DiskFull", "Chatter"}
    assert names(match={"severity": "critical"}, ignore="NodeDown") == {"DiskFull"}
    assert names(match={"site": "north", "severity": "info"}) == {"Chatter"}
    assert names(match={"job": "tests", "kind": "Disk.*"}) == {"DiskFull"}
    for keys in ({"match": "Disk"}, {"match": {"site": "south"}}, {"match": {"team": "a"}}, {"ignore": {"site": ".*"}}):
        with pytest.raises(FleetError, match="could never hold a wave back"):
            names(**keys)


def test_a_server_without_rules_is_refused(tmp_path, settings):
    with Prometheus(tmp_path, rules={}) as bare, pytest.raises(FleetError, match="has no alerting rules"):
        alerts.rehearse(settings(url=bare.url, ca_path=bare.ca), check_mode=False)


def test_a_server_that_has_restarted_gives_no_all_clear(tmp_path, settings):
    with Prometheus(tmp_path, rules={"Lasting": ("critical", "20s")}) as server:
        theirs = settings(url=server.url, ca_path=server.ca, wait=0)
        server.fire("Lasting")
        server.wait_until(lambda: server.get("query", query='ALERTS{alertstate="firing"}')["result"])

        server.restart(evaluation_interval="1000d")
        assert server.get("alerts")["alerts"] == []
        with pytest.raises(FleetError, match="the rule Lasting has not been evaluated yet"):
            alerts.await_quiet(theirs, print)

        server.restart(evaluation_interval="1s")
        assert server.wait_until(lambda: server.get("alerts")["alerts"])[0]["state"] == "pending"
        with pytest.raises(FleetError, match="was firing when Prometheus stopped"):
            alerts.await_quiet(theirs, print)

        server.fire()
        alerts.await_quiet(theirs, print)


def test_a_wave_waits_for_an_alert_to_clear_but_not_for_ever(prometheus, settings):
    prometheus.fire("DiskFull")
    with pytest.raises(FleetError, match=r"^DiskFull on 127.0.0.1:\d+ is firing$"):
        alerts.await_quiet(settings(wait=1), print)
    lines = []
    alerts.await_quiet(settings(), lambda line: (lines.append(line), prometheus.fire()))
    assert len(lines) == 1 and "DiskFull" in lines[0]


def test_a_new_alert_ends_the_soak_and_an_old_one_has_until_its_end(prometheus, settings):
    def then_fire(*names):
        return lambda line: prometheus.fire(*names)

    prometheus.fire("NodeDown")
    with pytest.raises(FleetError, match="NodeDown"):
        alerts.watch(settings(), 1, print)
    with pytest.raises(FleetError, match=r"^DiskFull on \S+ is firing$"):
        alerts.watch(settings(), 3600, then_fire("NodeDown", "DiskFull"))
    alerts.watch(settings(), 15, then_fire())


def test_a_prometheus_that_does_not_answer_is_no_all_clear(tmp_path, prometheus, settings):
    with pytest.raises(FleetError, match="certificate is refused"):
        alerts.await_quiet(settings(ca_path=None), print)
    with pytest.raises(FleetError, match="HTTP status 404"):
        alerts.await_quiet(settings(url=f"{prometheus.url}/elsewhere"), print)
    with Prometheus(tmp_path) as other:
        theirs = settings(url=other.url.replace("//", "//user:secret@"), ca_path=other.ca, timeout=5)
        threading.Timer(1, other.close).start()
        with pytest.raises(FleetError, match="does not answer") as caught:
            alerts.watch(theirs, 3600, print)
    assert "secret" not in str(caught.value)


def test_odd_names_pass_promtool_and_come_out_of_prometheus_as_they_went_in(tmp_path, prometheus):
    path = tmp_path / "fleet.prom"
    metrics.write_progress(str(path), run_of(*ODD_NAMES, version='1"\n', support_end="2031-01-01"), 2000, ())
    metrics.write_status(str(path), [HostVersion("late")], 3000, ODD_NAMES)
    run("promtool", "check", "metrics", input=path.read_bytes(), text=False)
    prometheus.exposed = path.read_bytes().decode()
    found = prometheus.wait_until(lambda: prometheus.get("query", query="imagefleet_host_info")["result"])
    versions = {one["metric"]["host"]: one["metric"].get("version") for one in found}
    assert versions == {**dict.fromkeys(plain(ODD_NAMES), '1"\n'), "late": None}


class Exporter(Daemons):
    def start(self):
        address = f"127.0.0.1:{free_port()}"
        collectors = ("--collector.disable-defaults", "--collector.textfile")
        self.spawn(
            "prometheus-node-exporter",
            *collectors,
            f"--collector.textfile.directory={self.directory}",
            f"--web.listen-address={address}",
        )
        self.page = self.wait_until(lambda: requests.get(f"http://{address}/metrics").text)


def test_one_node_exporter_serves_the_files_of_two_fleets(tmp_path):
    for fleet, halted in (("north", None), ("south", "trouble")):
        metrics.write_progress(str(tmp_path / f"{fleet}.prom"), run_of("web1", halted=halted), 2000, ())
    with Exporter(tmp_path) as exporter:
        lines = exporter.page.splitlines()
    assert {'imagefleet_rollout_halted{fleet="north"} 0', 'imagefleet_rollout_halted{fleet="south"} 1'} < set(lines)
    assert sum(line.startswith("imagefleet_host_info{") for line in lines) == 2
    assert "node_textfile_scrape_error 0" in lines
    assert "collected before" not in (tmp_path / "prometheus-node-exporter.log").read_text()


def test_the_example_rules_pass_their_tests():
    require("promtool")
    run("promtool", "test", "rules", Path(__file__).with_name("rules_test.yml"))
