"""Whole runs of the playbooks against the services."""

import json
import re
import subprocess

import yaml

from support.ansible import run_module
from support.docs_pages import blocks_of, saved_files, unprinted
from support.fleet import running
from support.services.cluster import GUIDE
from support.services.receiver import SECRET
from support.tools import CHECKOUT, run

PAGE = CHECKOUT / "docs/services.md"
MARK = "imagefleet.linux/cordoned-by"


def join(cluster, name, host, ready_on=("1", "2"), role=None):
    """The kubelet reports the boot ID of its scratch host."""

    def state():
        try:
            boot_id = host.path("/proc/sys/kernel/random/boot_id").read_text().strip()
            return boot_id and (running(host) in ready_on, boot_id)
        except IndexError:
            return None

    cluster.add_node(name, state, role)


def samples(path):
    """Without the label of the fleet, which each must have."""
    lines = (line for line in path.read_text().splitlines() if not line.startswith("#"))
    found = (re.fullmatch(r'(\w+)\{(?:(.*),)?fleet="fleet"\} (.*)', line) for line in lines)
    return {one[1] + (f"{{{one[2]}}}" if one[2] else ""): one[3] for one in found}


def test_the_guide_takes_the_control_plane_first_and_one_node_at_a_time(tmp_path, fleet, cluster):
    order = ["cp1", "cp2", "cp3", "worker1", "worker2"]
    for name in order:
        join(cluster, name, fleet.add(name), role="control-plane" if name.startswith("cp") else None)
    cluster.add_pods("web", replicas=3)
    cluster.add_budget("web", {"matchLabels": {"app": "web"}}, 2)
    environment = fleet.command()[1]
    connections = yaml.safe_load((tmp_path / "inventory.yml").read_text())["all"]["hosts"]
    files = {f"inventory/host_vars/{name}.yml": json.dumps(values) for name, values in connections.items()}
    for name, text in {**saved_files(GUIDE), **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    environment.update(KUBECONFIG=cluster.kubeconfig, KUBECACHEDIR=str(cluster.directory / "cache"))

    for command, shown in (step for one in blocks_of(GUIDE) if one.language == "console" for step in one.session()):
        assert cluster.boots == [] and cluster.cordoned() == []
        printed = run("sh", "-c", command, cwd=tmp_path, env=environment, timeout=1200).stdout
        assert unprinted(shown, printed) == [], printed
    assert cluster.boots == [(name, [name], []) for name in order]
    assert cluster.cordoned() == [] and set(fleet.running().values()) == {"2"}


def test_each_kind_of_trouble_with_a_node(fleet, cluster):
    join(cluster, "held", fleet.add("held", node_timeout=3))
    join(cluster, "bad", fleet.add("bad", node_ready_timeout=15), ready_on=("1",))
    join(cluster, "dead", fleet.add("dead", rack="a", rollout_version="1"), ready_on=())
    join(cluster, "neighbour", fleet.add("neighbour", rack="a"))
    join(cluster, "left", fleet.add("left", rollout_version="1"))
    cluster.add_pods("db", node="held")
    cluster.add_budget("db", {"matchLabels": {"app": "db"}}, 1)
    ours = {"metadata": {"annotations": {MARK: "a killed run"}}, "spec": {"unschedulable": True}}
    cluster.api("PATCH", "api/v1/nodes/left?fieldManager=imagefleet", ours)
    (pod,) = cluster.running_pods()
    for name in ("held", "bad", "left"):
        fleet.inventory[name]["rack"] = name

    keys = {"timeout": "{{ node_timeout | default(60) }}", "ready_timeout": "{{ node_ready_timeout | default(60) }}"}
    settings = {"waves": ["100%"], "max_failures": "100%", "failure_domain": "rack"}
    result = fleet.run(fails=True, kubernetes={"kubeconfig": cluster.kubeconfig, **keys}, **settings)
    assert result.outcomes == {
        "held": "failed",
        "bad": "rolled_back",
        "dead": "already_current",
        "neighbour": "not_attempted",
        "left": "already_current",
    }
    assert f"the disruption budget default/db holds default/{pod}" in result.hosts["held"]["reason"]
    assert "it is NotReady" in result.hosts["bad"]["reason"]
    assert "as many hosts down" in result.hosts["neighbour"]["reason"]
    assert [boot[0] for boot in cluster.boots] == ["bad", "bad"]
    assert (cluster.cordoned(), cluster.running_pods(), set(fleet.running().values())) == ([], [pod], {"1"})


def test_a_neighbour_that_is_cordoned_after_the_survey_counts_as_down(fleet, cluster):
    join(cluster, "next", fleet.add("next", rack="a"))
    join(cluster, "neighbour", fleet.add("neighbour", rack="a", rollout_version="1"))
    cordon = f"kubectl --kubeconfig={cluster.kubeconfig} --cache-dir={cluster.directory}/cache cordon neighbour"
    settings = {"failure_domain": "rack", "gate_tasks": fleet.tasks("gate.yml", {"raw": cordon})}
    result = fleet.run(fails=True, kubernetes={"kubeconfig": cluster.kubeconfig}, **settings)
    assert result.outcomes["next"] == "not_attempted" and "its node is cordoned" in result.hosts["next"]["reason"]
    assert (cluster.boots, cluster.cordoned()) == ([], ["neighbour"])


def test_one_node_of_the_control_plane_is_down_at_a_time_beside_the_operators_domains(fleet, cluster):
    for name, rack in (("cp1", "a"), ("cp2", "b"), ("cp3", "c"), ("worker", "a")):
        join(cluster, name, fleet.add(name, rack=rack), role=None if name == "worker" else "control-plane")
    result = fleet.run(kubernetes={"kubeconfig": cluster.kubeconfig}, waves=["100%"], failure_domain="rack")
    assert set(result.outcomes.values()) == {"updated"} and len(cluster.boots) == 4
    for _, cordoned, _ in cluster.boots:
        assert sum(name.startswith("cp") for name in cordoned) <= 1 and not {"cp1", "worker"} <= set(cordoned)


def test_a_component_that_silences_the_kubelet_gets_no_further_than_its_canary(fleet, cluster):
    fleet.repository.publish({"kubelet_1": b"working"})
    for name in ("node1", "node2"):
        host = fleet.add(name)
        source = {"Type": "url-file", "Path": fleet.repository.url, "MatchPattern": "kubelet_@v"}
        target = {"Path": "/var/lib/kubelets", "CurrentSymlink": "kubelet", "InstancesMax": 2}
        host.define("kubelet", source=source, target=target, directory="/etc/sysupdate.kubelet.d")
        run_module("sysupdate_transfer", root=host.root, component="kubelet")
        state = (True, host.path("/proc/sys/kernel/random/boot_id").read_text().strip())
        link = host.path("/var/lib/kubelets") / "kubelet"
        cluster.add_node(name, lambda link=link, state=state: link.readlink().name == "kubelet_1" and state)
    fleet.repository.publish({"kubelet_2": b"broken"})

    kubernetes = {"kubeconfig": cluster.kubeconfig, "ready_timeout": 10}
    result = fleet.run(fails=True, component="kubelet", refresh=[], kubernetes=kubernetes)
    assert result.outcomes == {"node1": "rolled_back", "node2": "not_attempted"}
    assert "no heartbeat since the switch" in result.hosts["node1"]["reason"] and cluster.cordoned() == []


def manual_variables(prometheus, receiver, path, monkeypatch):
    monkeypatch.setenv("CHAT_WEBHOOK", receiver.url)
    values = yaml.safe_load(saved_files(PAGE)["group_vars/all/services.yml"])
    values["rollout_alerts"].update(url=prometheus.url, ca_path=prometheus.ca, wait=0)
    return {**values, "rollout_metrics_file": str(path)}


def test_an_alert_in_the_soak_halts_the_run_and_everyone_hears_of_it(fleet, prometheus, receiver, monkeypatch):
    path = fleet.directory / "metrics/fleet.prom"
    values = manual_variables(prometheus, receiver, path, monkeypatch)
    for name in ("web1", "web2"):
        release = fleet.add(name, **values).path("/usr/lib/os-release")
        release.write_text(f"SUPPORT_END=2031-01-01\n{release.read_text()}")
    own = fleet.tasks("own.yml", {"debug": {"msg": "operator saw {{ rollout_context.event }}"}})
    prometheus.fire("Chatter")
    command, environment = fleet.command("rollout", soak=3600, gate_tasks=own, notify_tasks=own)

    printed = ""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*command, "-vvv"], cwd=fleet.directory, env=environment, **pipes) as process:
        for line in process.stdout:
            printed += line
            if "more for the soak to end" in line:
                prometheus.fire("Chatter", "DiskFull")
    report = json.loads((fleet.directory / "rollout-reports/latest.json").read_text())
    assert re.fullmatch(r"the soak of wave 1 failed: .*DiskFull on \S+ is firing", report["halted"])
    assert fleet.running() == {"web1": "2", "web2": "1"}
    assert re.findall(r'"operator saw (\w+)"', printed) == ["gate", "wave", "end"]

    assert receiver.events == ["start", "halt", "wave", "end"] and receiver.messages[-1]["totals"] == report["totals"]
    (shown,) = (block.text.splitlines() for block in blocks_of(PAGE) if block.language == "text")
    assert unprinted(shown, "\n".join(message["text"] for message in receiver.messages)) == []
    assert SECRET not in printed + json.dumps(report)

    expected = {
        "imagefleet_rollout_halted": "1",
        "imagefleet_rollout_running": "0",
        'imagefleet_rollout_hosts{outcome="updated"}': "1",
        "imagefleet_rollout_downloaded_bytes": str(report["bytes_downloaded"]),
        'imagefleet_host_info{host="web1",image="foobarOS",version="2"}': "1",
        'imagefleet_host_support_end_timestamp_seconds{host="web1"}': "1924992000",
        'imagefleet_host_support_end_timestamp_seconds{host="web2"}': "1924992000",
    }
    assert expected.items() <= samples(path).items()
    fleet.hosts["web2"].boot("7")
    fleet.run("status", "--limit=web2")
    del expected['imagefleet_host_support_end_timestamp_seconds{host="web2"}']
    expected['imagefleet_host_info{host="web2",image="foobarOS",version="7"}'] = "1"
    assert expected.items() <= samples(path).items()
    run("promtool", "check", "metrics", input=path.read_text())


def test_a_check_only_reads_and_no_wave_starts_while_an_alert_fires(fleet, prometheus, receiver, monkeypatch):
    path = fleet.directory / "fleet.prom"
    fleet.add("web1", **manual_variables(prometheus, receiver, path, monkeypatch))
    prometheus.fire("NodeDown")
    assert "no wave would start now, as NodeDown" in fleet.run("rollout", "--check").stderr
    assert receiver.messages == [] and not path.exists()

    receiver.status = 500
    result = fleet.run(fails=True)
    assert result.outcomes == {"web1": "not_attempted"} and "NodeDown" in result.report["halted"]
    assert result.report["warnings"] == ["a message to rollout_webhook was not delivered: HTTP status 500"]
    assert receiver.events == ["start", "halt", "end"] and SECRET not in result.stdout + result.stderr
