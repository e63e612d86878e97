"""Takes a node out of service and puts it back. kubectl does the evicting, so disruption budgets hold."""

from __future__ import annotations

import contextlib
import json
import math
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._formats.urls import printable_url
from . import kubectl
from .kubectl import KubectlError
from .kubernetes_pods import obstacles
from .settings import Cluster, NodeSettings

MARK = "imagefleet.linux/cordoned-by"
POLL = 2.0
_MANAGER = "imagefleet"
_RETRY_TIME = 30
_FLAGS_AS_KEYS = {"--delete-emptydir-data": "delete_emptydir_data: true", "--force": "force: true"}
# Those of kubeadm, k3s and RKE2, and the older ones of kubeadm and RKE.
_CONTROL_PLANE = [f"node-role.kubernetes.io/{role}" for role in ("control-plane", "etcd", "master", "controlplane")]
_TIMED_OUT = re.compile("timeout|timed out|deadline|had not ended")
_T = TypeVar("_T")


@dataclass(frozen=True)
class Node:
    """`is_marked` can outlast our cordon, if somebody has lifted that by hand. `has_our_cordon` cannot.

    `control_plane` is the failure domain of a node that is part of one. `reported` is when its kubelet last wrote.
    """

    name: str
    revision: str
    is_ready: bool
    reported: str | None
    boot_id: str
    is_cordoned: bool
    is_marked: bool
    has_our_cordon: bool
    roles: tuple[str, ...]
    control_plane: str | None

    def runs(self, boot_id: str | None) -> bool:
        return not boot_id or self.boot_id == boot_id


class _NotYet(KubectlError):
    """The API server has answered, and a node is not as it must be."""


def read_node(settings: NodeSettings) -> Node:
    return _node(kubectl.get(settings.cluster, "node", settings.name, "--show-managed-fields"), settings.cluster)


def drain(settings: NodeSettings, run_id: str, boot_id: str | None) -> None:
    """`boot_id` is the host's, or None for one that is going back. A Ready node with another is another machine."""
    deadline = time.monotonic() + settings.timeout

    def attempt() -> None:
        node = read_node(settings)
        if node.is_ready and node.boot_id and not node.runs(boot_id):
            problem = f"the node {settings.name} is not this host: its boot ID is {node.boot_id}, and not {boot_id}"
            raise FleetError(ErrorCode.INVALID_OPTION, problem, hint="Check node and context in rollout_kubernetes.")
        if not node.is_cordoned:
            _patch(settings, node, mark=run_id, unschedulable=True)
        if node.is_ready and boot_id:
            _require_whole_control_plane(settings.cluster, node)
        # No kubelet will report the end of the pods on a node that is not Ready, but its reboot ends them.
        flags = [] if node.is_ready else [f"--skip-wait-for-delete-timeout={max(1, min(60, settings.timeout // 3))}"]
        _run_drain(settings, max(1, math.ceil(deadline - time.monotonic())), *flags)

    try:
        _insist(attempt, settings.timeout, may_pass=_may_pass)
    except KubectlError as error:
        if not _may_pass(error):
            raise
        cause = error.message
        if _TIMED_OUT.search(cause):
            with contextlib.suppress(KubectlError):
                cause = "; ".join(obstacles(settings)) or cause
        raise KubectlError(
            f"the node {settings.name} was not drained within {settings.timeout} seconds: {cause}"
        ) from None


def rehearse_drain(settings: NodeSettings) -> None:
    """Only reads. Raises if the node has pods that a drain would refuse to evict."""
    try:
        _run_drain(settings, settings.timeout, "--dry-run=client")
    except FleetError as error:
        raise KubectlError(error.message) from None


def await_ready(settings: NodeSettings, boot_id: str | None, *, needs_heartbeat: bool = False) -> None:
    """A node goes on being called Ready for a while after its kubelet has stopped, so that alone proves nothing.

    It must show the host's `boot_id`. With no reboot that is no news, so it `needs_heartbeat`: one that comes during
    this call, for which no clocks have to agree. Only what the API server has told of the node raises UNHEALTHY.
    """
    seconds, before = settings.ready_timeout, None

    def look() -> None:
        node = read_node(settings)
        if not node.runs(boot_id):
            raise _NotYet("its kubelet has not reported since the reboot")
        if not node.is_ready:
            raise _NotYet("it is NotReady")
        if before and node.reported == before[0] and _lease(settings) in (before[1], None):
            raise _NotYet("its kubelet has sent no heartbeat since the switch")

    try:
        if needs_heartbeat:
            before = _insist(lambda: (read_node(settings).reported, _lease(settings)), seconds)
            # Without the lease there is only the node's status, which a kubelet renews about every five minutes.
            seconds *= 1 if before[1] else 2
        _insist(look, seconds)
    except KubectlError as error:
        problem = f"the node {settings.name} was not Ready within {seconds} seconds: {error}"
        raise FleetError(ErrorCode.UNHEALTHY if isinstance(error, _NotYet) else error.code, problem) from None


def uncordon(settings: NodeSettings) -> bool:
    """Lifts only our own cordon. Returns whether the node takes pods now."""

    def attempt() -> bool:
        node = read_node(settings)
        stays = node.is_cordoned and not node.has_our_cordon
        if node.is_marked:
            _patch(settings, node, mark=None, unschedulable=stays)
        return not stays

    return _insist(attempt, settings.ready_timeout)


def _patch(settings: NodeSettings, node: Node, *, mark: str | None, unschedulable: bool) -> None:
    """The cordon and its mark change in one write, which fails if the node has changed since it was read."""
    metadata = {"resourceVersion": node.revision, "annotations": {MARK: mark}}
    patch = json.dumps({"metadata": metadata, "spec": {"unschedulable": unschedulable}})
    flags = ("--type=merge", f"--field-manager={_MANAGER}", f"--patch={patch}")
    kubectl.run(settings.cluster, "patch", "node", settings.name, *flags)


def _node(found: Mapping[str, Any], cluster: Cluster) -> Node:
    metadata, status = found["metadata"], found.get("status", {})
    is_cordoned, is_marked = bool(found.get("spec", {}).get("unschedulable")), MARK in metadata.get("annotations", {})
    # The API server notes who last set each field.
    setters = {
        entry.get("manager")
        for entry in metadata.get("managedFields", ())
        if "f:unschedulable" in entry.get("fieldsV1", {}).get("f:spec", {})
    }
    ready: Mapping[str, str] = next((one for one in status.get("conditions", ()) if one["type"] == "Ready"), {})
    roles = tuple(role for role in _CONTROL_PLANE if metadata.get("labels", {}).get(role, "false") != "false")
    address = ", ".join(
        filter(None, (cluster.context, cluster.server and printable_url(cluster.server), cluster.kubeconfig))
    )
    return Node(
        name=metadata["name"],
        revision=metadata["resourceVersion"],
        is_ready=ready.get("status") == "True",
        reported=ready.get("lastHeartbeatTime"),
        boot_id=status.get("nodeInfo", {}).get("bootID", ""),
        is_cordoned=is_cordoned,
        is_marked=is_marked,
        has_our_cordon=is_cordoned and is_marked and setters <= {_MANAGER},
        roles=roles,
        control_plane=f"control plane{address and f' of {address}'}" if roles else None,
    )


def _lease(settings: NodeSettings) -> str | None:
    """When the kubelet last renewed it, as it does every ten seconds. None if the account cannot know."""
    try:
        found = kubectl.get(settings.cluster, "lease", settings.name, "--namespace=kube-node-lease")
    except KubectlError as error:
        if error.is_denial:
            return None
        raise
    return str(found.get("spec", {}).get("renewTime") or "") or None


def _require_whole_control_plane(cluster: Cluster, node: Node) -> None:
    """A run knows only the nodes of its inventory. It looks after its own cordon, so two runs cannot both miss."""
    for role in node.roles:
        try:
            found = kubectl.get(cluster, "nodes", f"--selector={role}", "--show-managed-fields")["items"]
        except KubectlError as error:
            if error.is_denial:
                return
            raise
        for other in (_node(one, cluster) for one in found):
            if other.roles and other.name != node.name and (other.has_our_cordon or not other.is_ready):
                state = "has been drained by a rollout" if other.is_ready else "is NotReady"
                raise _NotYet(f"only one node of the control plane may be down, and {other.name} {state}")


def _may_pass(error: KubectlError) -> bool:
    return not (error.is_denial or isinstance(error, _NotYet))


def _insist(attempt: Callable[[], _T], seconds: int, may_pass: Callable[[KubectlError], bool] | None = None) -> _T:
    """The API server may be away for a while, above all when the control plane is being updated.

    What is not likely to pass gets only a short time. An API server that is just starting denies everything.
    """
    now = time.monotonic()
    deadline, last_passing = now + seconds, now
    while True:
        try:
            return attempt()
        except KubectlError as error:
            now = time.monotonic()
            last_passing = now if not may_pass or may_pass(error) else last_passing
            if now >= min(deadline, last_passing + _RETRY_TIME):
                raise
        time.sleep(POLL)


def _run_drain(settings: NodeSettings, seconds: int, *more: str) -> None:
    flags = [
        "--ignore-daemonsets",
        f"--timeout={seconds}s",
        f"--delete-emptydir-data={str(settings.delete_emptydir_data).lower()}",
        f"--force={str(settings.force).lower()}",
        f"--grace-period={settings.grace_period or -1}",
        f"--pod-selector={settings.pod_selector}",
    ]
    try:
        kubectl.run(settings.cluster, "drain", settings.name, *flags, *more, patience=seconds)
    except KubectlError as error:
        message = error.message.removesuffix(", continuing command")
        for flag, key in _FLAGS_AS_KEYS.items():
            message = message.replace(f"use {flag} to", f"set {key} in rollout_kubernetes to")
        # Another try would not help with these.
        if "in rollout_kubernetes" in message or "--pod-selector" in message:
            raise FleetError(error.code, message) from None
        raise KubectlError(message) from None
