"""The variables that name outside services. They hold secrets, so they are read in each task and never stored."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...module_utils._values import Word
from .._role_variables import Variables
from .._variables import invalid

_TASKS = Path(__file__).parents[3] / "roles/rollout/tasks/services"
# The parts of a regular expression in which a comma, a space or a quote is surely meant.
_SPELT_OUT = re.compile(r"\\.|\[[^]]*\]|\{[0-9,]+\}")
_SLIP = re.compile(r"""[,;\s"']|^[=!~]""")


class BuiltInHook(Word):
    """Files of tasks that run where the operator's own do."""

    DRAIN = "drain.yml"
    AWAIT_NODE = "await_node.yml"
    UNCORDON = "uncordon.yml"
    HEED_ALERTS = "heed_alerts.yml"
    ANNOUNCE = "announce.yml"

    @property
    def path(self) -> str:
        return str(_TASKS / self.value)


@dataclass(frozen=True)
class Fingerprint:
    """Tells whether two hosts have the same setting, without keeping it."""

    digest: str

    @classmethod
    def of(cls, setting: Endpoint | AlertSettings | None) -> Fingerprint | None:
        if not setting:
            return None
        endpoint = setting.endpoint if isinstance(setting, AlertSettings) else setting
        return cls(hashlib.sha256(ascii((setting, endpoint.url, endpoint.token)).encode()).hexdigest())

    def __str__(self) -> str:
        return f"a value with the checksum {self.digest[:4]}"


@dataclass(frozen=True)
class Endpoint:
    url: str = field(repr=False)
    token: str = field(repr=False)
    ca_path: str | None
    timeout: int


@dataclass(frozen=True)
class Selector:
    """A regular expression for the whole value of each label. As in Prometheus, a missing label is an empty one."""

    patterns: Mapping[str, str]

    def matches(self, labels: Mapping[str, str]) -> bool:
        return all(self.fits(name, labels.get(name, "")) for name in self.patterns)

    def fits(self, name: str, value: str) -> bool:
        return bool(re.fullmatch(self.patterns[name], value, re.DOTALL))

    def __str__(self) -> str:
        return "{" + ", ".join(f"{name}: {pattern}" for name, pattern in self.patterns.items()) + "}"


@dataclass(frozen=True)
class AlertSettings:
    endpoint: Endpoint
    match: tuple[Selector, ...]
    ignore: tuple[Selector, ...]
    wait: int


@dataclass(frozen=True)
class Cluster:
    """How kubectl is run. What is empty is left to its own defaults."""

    kubectl: str
    kubeconfig: str | None
    context: str
    server: str
    token: str = field(repr=False)
    ca_path: str | None


@dataclass(frozen=True)
class NodeSettings:
    cluster: Cluster
    name: str
    timeout: int
    ready_timeout: int
    delete_emptydir_data: bool
    force: bool
    grace_period: int | None
    pod_selector: str


def read_kubernetes(variables: Variables, search_path: Sequence[str]) -> NodeSettings | None:
    if not (keys := variables["kubernetes"]):
        return None
    name = keys.get("node") or str(variables.look_up("inventory_hostname")).lower()
    if not re.fullmatch(r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?", name):
        hint = "Set it to the name that kubectl get nodes shows."
        raise invalid(f"rollout_kubernetes.node is {name!r}, which no node can be called", hint)
    return NodeSettings(
        Cluster(
            kubectl=os.path.expanduser(keys["kubectl"]),
            kubeconfig=_file(keys.get("kubeconfig"), "rollout_kubernetes.kubeconfig", search_path),
            context=keys.get("context", ""),
            server=keys.get("server", ""),
            token=keys.get("token", ""),
            ca_path=_file(keys.get("ca_path"), "rollout_kubernetes.ca_path", search_path),
        ),
        name=name,
        timeout=keys["timeout"],
        ready_timeout=keys["ready_timeout"],
        delete_emptydir_data=keys["delete_emptydir_data"],
        force=keys["force"],
        grace_period=keys.get("grace_period"),
        pod_selector=keys.get("pod_selector", ""),
    )


def read_alerts(variables: Variables, search_path: Sequence[str]) -> AlertSettings | None:
    if not (keys := variables["alerts"]):
        return None
    match, ignore = (
        tuple(_selector(item, f"rollout_alerts.{key}") for item in keys.get(key, ())) for key in ("match", "ignore")
    )
    return AlertSettings(_endpoint(keys, "rollout_alerts", search_path), match, ignore, keys["wait"])


def read_webhook(variables: Variables, search_path: Sequence[str]) -> Endpoint | None:
    return _endpoint(keys, "rollout_webhook", search_path) if (keys := variables["webhook"]) else None


def read_metrics_file(variables: Variables) -> str | None:
    return os.path.abspath(os.path.expanduser(path)) if (path := variables["metrics_file"]) else None


def _endpoint(keys: Mapping[str, Any], name: str, search_path: Sequence[str]) -> Endpoint:
    ca_path = _file(keys.get("ca_path"), f"{name}.ca_path", search_path)
    return Endpoint(keys["url"], keys.get("token", ""), ca_path, keys["timeout"])


def _file(given: str | None, name: str, search_path: Sequence[str]) -> str | None:
    if not given:
        return None
    given = os.path.expanduser(given)
    for directory in search_path:
        if os.path.isfile(path := os.path.abspath(os.path.join(directory, given))):
            return path
    where = "on the controller" if os.path.isabs(given) else f"in any of {', '.join(search_path)}"
    raise invalid(f"{name}: there is no file {given} {where}")


def _selector(value: object, name: str) -> Selector:
    hint = "Give names of alerts, or mappings such as {severity: critical}."
    # A selector that is misread would match nothing, and so let every wave pass.
    if isinstance(value, str) and re.search(r"[=:]\s|=|^\s*\{", value):
        raise invalid(f"{name}: {value!r} is not the name of an alert", hint)
    patterns = value if isinstance(value, Mapping) else {"alertname": value}
    if not patterns:
        raise invalid(f"{name} has an empty mapping, which would stand for every alert", hint)
    for label, pattern in patterns.items():
        if not isinstance(pattern, (str, int)) or isinstance(pattern, bool):
            raise invalid(f"{name}: {label} is {pattern!r}, not text", "Quote it, and write a choice as a|b.")
        try:
            re.compile(str(pattern))
        except re.error as error:
            raise invalid(f"{name}: {pattern!r} is not a regular expression: {error}") from None
        if slip := _SLIP.search(_SPELT_OUT.sub("x", str(pattern))):
            problem = f"{name}: {pattern!r} would match only a value that has {slip[0]!r} in it"
            raise invalid(problem, f"Write a choice as a|b. If that character is meant, write it as \\{slip[0]}.")
    return Selector({str(label): str(pattern) for label, pattern in patterns.items()})
