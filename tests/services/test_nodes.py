"""The node's steps, called directly, against a real control plane and with the rights of the guide's account."""

import contextlib
import subprocess
from datetime import datetime

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services import kubernetes
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.node_survey import survey_node
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.settings import read_kubernetes
from support.services.daemons import Daemons
from support.services.variables import variables


@pytest.fixture
def node(cluster, monkeypatch):
    """Makes the settings for node1."""
    monkeypatch.setenv("KUBECACHEDIR", str(cluster.directory / "cache"))
    cluster.add_node("node1")
    account = {"server": cluster.url, "ca_path": cluster.ca, "token": cluster.token, "timeout": 120}
    return lambda **keys: read_kubernetes(variables(kubernetes={**account, **keys}), ["/"])


def is_marked(cluster):
    return kubernetes.MARK in cluster.node("node1")["metadata"].get("annotations", {})


def surveyed(settings, *, check_mode=False):
    return survey_node(settings, rehearses=check_mode)


def test_a_drain_moves_pods_but_not_daemons_and_marks_its_cordon(cluster, node):
    cluster.add_pods("web")
    cluster.add_pods("logs", kind="daemonsets", local_data=True)
    cluster.add_node("node2")
    kubernetes.drain(node(), "run-1", "boot-1")
    assert [name[:4] for name in cluster.running_pods("node1")] == ["logs"]
    cluster.wait_until(lambda: any(name.startswith("web") for name in cluster.running_pods("node2")))
    assert cluster.cordoned() == ["node1"] and is_marked(cluster)

    assert surveyed(node()).is_drained
    kubernetes.drain(node(), "run-2", "boot-1")
    assert kubernetes.uncordon(node())
    assert cluster.cordoned() == [] and not is_marked(cluster)


@pytest.mark.parametrize("after_ours_was_lifted", [False, True])
def test_the_cordon_of_another_stays(cluster, node, after_ours_was_lifted):
    if after_ours_was_lifted:
        kubernetes.drain(node(), "run-1", "boot-1")
        cluster.kubectl("uncordon", "node1")
    cluster.add_pods("web")
    cluster.kubectl("cordon", "node1")
    host = surveyed(node())
    assert not host.is_drained and "somebody else" in host.warnings[0]
    kubernetes.drain(node(), "run-2", "boot-1")
    assert not kubernetes.uncordon(node())
    assert (cluster.cordoned(), cluster.running_pods("node1"), is_marked(cluster)) == (["node1"], [], False)


def test_local_data_and_pods_without_a_controller_block_until_an_option_says_otherwise(cluster, node):
    cluster.add_pods("cache", local_data=True)
    cluster.add_pods("loner", kind=None)
    (warning,) = surveyed(node(), check_mode=True).warnings
    assert "default/cache-" in warning and "default/loner" in warning
    assert cluster.cordoned() == [] and not is_marked(cluster)
    with pytest.raises(FleetError, match=r"set delete_emptydir_data: true in rollout_kubernetes.*default/cache-"):
        kubernetes.drain(node(force=True), "run-1", "boot-1")
    with pytest.raises(FleetError, match=r"set force: true in rollout_kubernetes.*default/loner"):
        kubernetes.drain(node(delete_emptydir_data=True), "run-1", "boot-1")
    assert len(cluster.running_pods()) == 2
    kubernetes.drain(node(force=True, pod_selector="app!=cache", grace_period=1), "run-1", "boot-1")
    assert [name[:5] for name in cluster.running_pods()] == ["cache"]
    kubernetes.drain(node(delete_emptydir_data=True), "run-1", "boot-1")
    assert cluster.running_pods() == []


def test_a_drain_that_budgets_block_names_each_with_its_pods(cluster, node):
    cluster.add_pods("db")
    cluster.add_pods("queue")
    cluster.add_budget("by-label", {"matchLabels": {"app": "db"}}, 1)
    cluster.add_budget("by-term", {"matchExpressions": [{"key": "app", "operator": "NotIn", "values": ["db"]}]}, 1)
    cluster.add_budget("unrelated", {"matchExpressions": [{"key": "tier", "operator": "Exists"}]}, 1)
    db, queue = cluster.running_pods()
    with pytest.raises(FleetError) as caught:
        kubernetes.drain(node(timeout=3), "run-1", "boot-1")
    assert str(caught.value) == (
        f"the node node1 was not drained within 3 seconds: the disruption budget default/by-label holds default/{db}; "
        f"the disruption budget default/by-term holds default/{queue}"
    )
    assert cluster.running_pods() == [db, queue]


def test_only_ready_with_the_new_boot_id_ends_the_wait(cluster, node):
    with pytest.raises(FleetError, match="has not reported since the reboot"):
        kubernetes.await_ready(node(ready_timeout=1), "boot-2")
    cluster.set_state("node1", (False, "boot-2"))
    with pytest.raises(FleetError, match="it is NotReady"):
        kubernetes.await_ready(node(ready_timeout=1), "boot-2")
    cluster.set_state("node1", (True, "boot-2"))
    kubernetes.await_ready(node(ready_timeout=1), "boot-2")


def test_with_no_reboot_only_a_new_heartbeat_ends_the_wait(cluster, node):
    kubernetes.await_ready(node(), "boot-1", needs_heartbeat=True)
    cluster.set_state("node1", None)
    assert kubernetes.read_node(node()).is_ready
    with pytest.raises(FleetError, match="no heartbeat since the switch") as caught:
        kubernetes.await_ready(node(ready_timeout=3), "boot-1", needs_heartbeat=True)
    assert caught.value.code == "unhealthy"
    with pytest.raises(FleetError, match="logged in") as caught:
        kubernetes.await_ready(node(ready_timeout=1, token="expired"), "boot-1", needs_heartbeat=True)
    assert caught.value.code != "unhealthy"


def test_an_account_that_may_not_read_leases_goes_by_the_nodes_status(cluster, node):
    cluster.kubectl("create", "serviceaccount", "old")
    cluster.kubectl("create", "clusterrole", "old", "--verb=get", "--resource=nodes")
    cluster.kubectl("create", "clusterrolebinding", "old", "--clusterrole=old", "--serviceaccount=default:old")
    token = cluster.kubectl("create", "token", "old").strip()
    with pytest.raises(FleetError, match="no heartbeat since the switch"):
        kubernetes.await_ready(node(token=token, ready_timeout=1), "boot-1", needs_heartbeat=True)

    def report():
        ready = {"type": "Ready", "status": "True", "lastHeartbeatTime": f"{datetime.now():%Y-%m-%dT%H:%M:%SZ}"}
        cluster.api("PATCH", "api/v1/nodes/node1/status", {"status": {"conditions": [ready]}})

    with contextlib.closing(Daemons()) as kubelet:
        kubelet.repeat(report, 1)
        kubernetes.await_ready(node(token=token, ready_timeout=30), "boot-1", needs_heartbeat=True)


def test_a_drain_is_tried_again_until_its_timeout(tmp_path, cluster, node):
    cluster.add_pods("web")
    flaky, mended = tmp_path / "kubectl", tmp_path / "mended"
    flaky.write_text(
        f'#!/bin/sh\nif [ "$1" = drain ] && ! [ -e {mended} ]; then\n  [ -z "$MEND" ] || touch {mended}\n'
        '  echo "error: etcdserver: leader changed" >&2; exit 1\nfi\nexec kubectl "$@"\n'
    )
    flaky.chmod(0o755)
    with pytest.raises(FleetError, match="not drained within 3 seconds: etcdserver: leader changed"):
        kubernetes.drain(node(kubectl=str(flaky), timeout=3), "run-1", "boot-1")
    flaky.write_text(flaky.read_text().replace("$MEND", "now"))
    kubernetes.drain(node(kubectl=str(flaky)), "run-1", "boot-1")
    assert mended.exists() and cluster.running_pods("node1") == []


def test_a_drain_spares_a_control_plane_that_has_a_node_down(cluster, node):
    for name in ("cp1", "cp2", "cp3"):
        cluster.add_node(name, role="control-plane")
    domains = [kubernetes.read_node(node(node=name)).control_plane for name in ("node1", "cp1", "cp2")]
    assert domains[0] is None and domains[1] == domains[2] == f"control plane of {cluster.url}"
    cluster.kubectl("cordon", "cp3")
    kubernetes.drain(node(node="cp1"), "run-1", "boot-1")
    with pytest.raises(FleetError, match="cp1 has been drained by a rollout"):
        kubernetes.drain(node(node="cp2", timeout=1), "run-2", "boot-1")
    cluster.set_state("cp1", (False, "boot-1"))
    assert kubernetes.uncordon(node(node="cp1")) and kubernetes.uncordon(node(node="cp2"))
    with pytest.raises(FleetError, match="cp1 is NotReady"):
        kubernetes.drain(node(node="cp2", timeout=1), "run-2", "boot-1")
    kubernetes.drain(node(node="cp2"), "run-2", None)
    kubernetes.drain(node(node="cp1"), "run-2", "boot-1")
    kubernetes.drain(node(), "run-2", "boot-1")


def test_a_node_without_a_kubelet_is_sick_and_can_still_be_drained(cluster, node):
    cluster.add_pods("web")
    cluster.set_state("node1", (False, "boot-1"))
    cluster.set_state("node1", None)
    assert surveyed(node()).sickness
    kubernetes.drain(node(timeout=30, grace_period=1), "run-1", "boot-9")


def test_the_node_of_another_machine_is_left_alone(cluster, node):
    with pytest.raises(FleetError, match="is not this host"):
        kubernetes.drain(node(), "run-1", "boot-9")
    assert cluster.cordoned() == []


def test_a_node_that_cannot_be_read_is_found_with_the_reason(cluster, node):
    assert 'nodes "node9" not found' in str(surveyed(node(node="node9")).error)
    assert "Install kubectl" in str(surveyed(node(kubectl=str(cluster.directory / "no-kubectl"))).error)
    elsewhere = node(kubeconfig=cluster.kubeconfig, server=None, token=None, context="elsewhere")
    assert "elsewhere" in str(surveyed(elsewhere).error)


def test_a_token_takes_the_place_of_the_kubeconfigs_user_and_is_on_no_command_line(cluster, node, monkeypatch):
    commands, real = [], subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda argv, **options: commands.append(argv) or real(argv, **options))
    assert kubernetes.read_node(node(kubeconfig=cluster.kubeconfig, server=None, token=None)).is_ready
    with pytest.raises(FleetError, match=r"logged in|Unauthorized") as caught:
        kubernetes.read_node(node(kubeconfig=cluster.kubeconfig, server=None, token="expired-secret"))
    assert "expired-secret" not in f"{commands} {caught.value}"
