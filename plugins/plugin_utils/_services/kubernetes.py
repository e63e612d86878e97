"""Takes a node out of service and puts it back. kubectl does the evicting, so disruption budgets hold."""

from __future__ import annotations

import contextlib
import json
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from ...module_utils._errors import ErrorCode, FleetError
from . import kubectl
from .kubectl import KubectlError
from .settings import NodeSettings

MARK = "imagefleet.linux/cordoned-by"
POLL = 2.0
_MANAGER = "imagefleet"
_RETRY_TIME = 30
_MOST_NAMED = 5
_FLAGS_AS_KEYS = {"--delete-emptydir-data": "delete_emptydir_data: true", "--force": "force: true"}
_T = TypeVar("_T")


@dataclass(frozen=True)
class Node:
    """`is_marked` can outlast our cordon, if somebody has lifted that by hand. `has_our_cordon` cannot."""

    revision: str
    is_ready: bool
    boot_id: str
    is_cordoned: bool
    is_marked: bool
    has_our_cordon: bool

    def runs(self, boot_id: str | None) -> bool:
        return not boot_id or self.boot_id == boot_id


def read_node(settings: NodeSettings) -> Node:
    found = kubectl.get(settings.cluster, "node", settings.name, "--show-managed-fields")
    metadata, status = found["metadata"], found.get("status", {})
    is_cordoned, is_marked = bool(found.get("spec", {}).get("unschedulable")), MARK in metadata.get("annotations", {})
    # The API server notes who last set each field.
    setters = {
        entry.get("manager")
        for entry in metadata.get("managedFields", ())
        if "f:unschedulable" in entry.get("fieldsV1", {}).get("f:spec", {})
    }
    return Node(
        revision=metadata["resourceVersion"],
        is_ready=any(one["type"] == "Ready" and one["status"] == "True" for one in status.get("conditions", ())),
        boot_id=status.get("nodeInfo", {}).get("bootID", ""),
        is_cordoned=is_cordoned,
        is_marked=is_marked,
        has_our_cordon=is_cordoned and is_marked and setters <= {_MANAGER},
    )


def drain(settings: NodeSettings, run_id: str, boot_id: str | None) -> None:
    """`boot_id` is the host's. A node that is Ready with another one is another machine."""

    def cordon() -> Node:
        node = read_node(settings)
        if node.is_ready and node.boot_id and not node.runs(boot_id):
            problem = f"the node {settings.name} is not this host: its boot ID is {node.boot_id}, and not {boot_id}"
            raise FleetError(ErrorCode.INVALID_OPTION, problem, hint="Check node and context in rollout_kubernetes.")
        if not node.is_cordoned:
            _patch(settings, node, mark=run_id, unschedulable=True)
        return node

    node = _insist(cordon, min(_RETRY_TIME, settings.timeout))
    # No kubelet will report the end of the pods on a node that is not Ready, but its reboot ends them.
    flags = [] if node.is_ready else [f"--skip-wait-for-delete-timeout={max(1, min(60, settings.timeout // 3))}"]
    deadline = time.time() + settings.timeout
    try:
        _run_drain(settings, *flags)
    except KubectlError:
        if time.time() < deadline:
            raise
        obstacles = ""
        with contextlib.suppress(KubectlError):
            obstacles = "; ".join(_obstacles(settings))
        if not obstacles:
            raise
        problem = f"the node {settings.name} was not drained within {settings.timeout} seconds: {obstacles}"
        raise KubectlError(problem) from None


def rehearse_drain(settings: NodeSettings) -> None:
    """Only reads. Raises if the node has pods that a drain would refuse to evict."""
    _run_drain(settings, "--dry-run=client")


def await_ready(settings: NodeSettings, boot_id: str | None) -> None:
    """A node goes on being called Ready for a while after its host went down, so that alone proves nothing."""

    def look() -> None:
        node = read_node(settings)
        if not node.runs(boot_id):
            raise KubectlError("its kubelet has not reported since the reboot")
        if not node.is_ready:
            raise KubectlError("it is NotReady")

    try:
        _insist(look, settings.ready_timeout)
    except KubectlError as error:
        problem = f"the node {settings.name} was not Ready within {settings.ready_timeout} seconds: {error}"
        raise KubectlError(problem) from None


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


def _insist(attempt: Callable[[], _T], seconds: int) -> _T:
    """The API server may be away for a moment, above all while the control plane is being updated."""
    deadline = time.time() + seconds
    while True:
        try:
            return attempt()
        except KubectlError:
            if time.time() >= deadline:
                raise
        time.sleep(POLL)


def _run_drain(settings: NodeSettings, *more: str) -> None:
    flags = [
        "--ignore-daemonsets",
        f"--timeout={settings.timeout}s",
        f"--delete-emptydir-data={str(settings.delete_emptydir_data).lower()}",
        f"--force={str(settings.force).lower()}",
        f"--grace-period={settings.grace_period or -1}",
        f"--pod-selector={settings.pod_selector}",
    ]
    try:
        kubectl.run(settings.cluster, "drain", settings.name, *flags, *more, patience=settings.timeout)
    except KubectlError as error:
        message = error.message.removesuffix(", continuing command")
        for flag, key in _FLAGS_AS_KEYS.items():
            message = message.replace(f"use {flag} to", f"set {key} in rollout_kubernetes to")
        raise KubectlError(message) from None


def _obstacles(settings: NodeSettings) -> Iterator[str]:
    """kubectl says that a budget is in the way, but not which."""
    on_node = (f"--field-selector=spec.nodeName={settings.name}", f"--selector={settings.pod_selector}")
    pods = list(filter(_is_to_go, kubectl.get(settings.cluster, "pods", "--all-namespaces", *on_node)["items"]))
    staying = [pod for pod in pods if "deletionTimestamp" not in pod["metadata"]]
    held = []
    for budget in kubectl.get(settings.cluster, "poddisruptionbudgets", "--all-namespaces")["items"]:
        if covered := [pod for pod in staying if _covers(budget, pod)]:
            held += covered
            yield f"the disruption budget {_names([budget])} holds {_names(covered)}"
    if rest := [pod for pod in pods if pod not in held]:
        yield f"{_names(rest)} did not end"


def _is_to_go(pod: Mapping[str, Any]) -> bool:
    metadata = pod["metadata"]
    is_daemon = any(one["kind"] == "DaemonSet" and one.get("controller") for one in metadata.get("ownerReferences", ()))
    return not is_daemon and "kubernetes.io/config.mirror" not in metadata.get("annotations", {})


def _covers(budget: Mapping[str, Any], pod: Mapping[str, Any]) -> bool:
    """An empty selector takes every pod of the namespace, and a missing one takes none."""
    selector, labels = budget["spec"].get("selector"), pod["metadata"].get("labels", {})
    if selector is None or budget["metadata"]["namespace"] != pod["metadata"]["namespace"]:
        return False

    def holds(term: Mapping[str, Any]) -> bool:
        is_listed, is_set = labels.get(term["key"]) in term.get("values", ()), term["key"] in labels
        return {"In": is_listed, "NotIn": not is_listed, "Exists": is_set}.get(term["operator"], not is_set)

    has_labels = all(labels.get(key) == value for key, value in selector.get("matchLabels", {}).items())
    return has_labels and all(map(holds, selector.get("matchExpressions", ())))


def _names(objects: list[Any]) -> str:
    names = [f"{one['metadata']['namespace']}/{one['metadata']['name']}" for one in objects]
    return ", ".join(names[:_MOST_NAMED]) + (f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else "")
