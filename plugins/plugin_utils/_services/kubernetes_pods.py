"""Names what holds a drain up."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from . import kubectl
from .settings import NodeSettings

_MOST_NAMED = 5


def obstacles(settings: NodeSettings) -> Iterator[str]:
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
