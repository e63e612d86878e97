"""The variables that name outside services. They hold secrets, so they are read in each task and never stored."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...module_utils._errors import FleetError
from ...module_utils._formats.text import closest, parse_boolean
from ...module_utils._formats.urls import origin_of
from ...module_utils._values import Word
from .._variables import Variables, as_list, as_mapping, as_text, invalid, is_empty

_TASKS = Path(__file__).parents[3] / "roles/rollout/tasks/services"
_ENDPOINT_KEYS = ("url", "token", "ca_path", "timeout")
_CLUSTER_KEYS = ("kubeconfig", "context", "server", "token", "ca_path", "kubectl")
_NODE_KEYS = ("node", "timeout", "ready_timeout", "delete_emptydir_data", "force", "grace_period", "pod_selector")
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
        return all(re.fullmatch(pattern, labels.get(name, ""), re.DOTALL) for name, pattern in self.patterns.items())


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
    """Every key is optional, so an empty mapping and `true` both turn it on."""
    value = variables.raw("kubernetes")
    if _is_off(value):
        return None
    defaults = {"node": str(variables.look_up("inventory_hostname")).lower(), "timeout": 600, "ready_timeout": 300}
    keys = _keys(
        variables.name("kubernetes"),
        {} if parse_boolean(str(value)) else value,
        (*_CLUSTER_KEYS, *_NODE_KEYS),
        {**defaults, "kubectl": "kubectl", "delete_emptydir_data": False, "force": False},
    )
    if not re.fullmatch(r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?", name := keys.text("node")):
        hint = "Set it to the name that kubectl get nodes shows."
        raise invalid(f"{keys.name('node')} is {name!r}, which no node can be called", hint)
    return NodeSettings(
        Cluster(
            kubectl=os.path.expanduser(keys.text("kubectl")),
            kubeconfig=_file(keys, "kubeconfig", search_path),
            context=keys.text("context"),
            server=keys.text("server") and _url(keys, "server"),
            token=_token(keys),
            ca_path=_file(keys, "ca_path", search_path),
        ),
        name=name,
        timeout=keys.number("timeout", least=1),
        ready_timeout=keys.number("ready_timeout", least=1),
        delete_emptydir_data=keys.boolean("delete_emptydir_data"),
        force=keys.boolean("force"),
        grace_period=None if keys.raw("grace_period") is None else keys.number("grace_period", least=1),
        pod_selector=keys.text("pod_selector"),
    )


def read_alerts(variables: Variables, search_path: Sequence[str]) -> AlertSettings | None:
    keys = _service(variables, "alerts", ("match", "ignore", "wait"), {"timeout": 30, "wait": 300})
    if not keys:
        return None
    match, ignore = (_selectors(keys.raw(key), keys.name(key)) for key in ("match", "ignore"))
    return AlertSettings(_endpoint(keys, search_path), match, ignore, keys.number("wait"))


def read_webhook(variables: Variables, search_path: Sequence[str]) -> Endpoint | None:
    keys = _service(variables, "webhook", (), {"timeout": 10})
    return _endpoint(keys, search_path) if keys else None


def read_metrics_file(variables: Variables) -> str | None:
    value = variables.raw("metrics_file")
    if _is_off(value):
        return None
    return os.path.abspath(os.path.expanduser(as_text(value, variables.name("metrics_file"), exact=True)))


def _is_off(value: object) -> bool:
    return is_empty(value) or parse_boolean(str(value)) is False


def _service(variables: Variables, key: str, more: Sequence[str], defaults: Mapping[str, int]) -> Variables | None:
    """A URL alone stands for the mapping that has only `url`."""
    value = variables.raw(key)
    if _is_off(value) or value == {}:
        return None
    if isinstance(value, str) and not value.lstrip().startswith(("{", "url=")):
        value = {"url": value}
    return _keys(variables.name(key), value, (*_ENDPOINT_KEYS, *more), defaults)


def _keys(name: str, value: object, known: Collection[str], defaults: Mapping[str, object]) -> Variables:
    given = as_mapping(value, name)
    for key in map(str, given):
        if key not in known:
            # A misplaced URL or token may have become a key.
            shown = f" {key!r}" if re.fullmatch(r"[A-Za-z_-]{1,24}", key) else ""
            raise invalid(f"{name} has an unknown key{shown}", f"Use one of {', '.join(closest(key, known) or known)}.")
    values = {**defaults, **{key: item for key, item in given.items() if not is_empty(item)}}
    return Variables(lambda full_name: values.get(full_name.removeprefix(f"{name}.")), f"{name}.")


def _endpoint(keys: Variables, search_path: Sequence[str]) -> Endpoint:
    ca_path = _file(keys, "ca_path", search_path)
    return Endpoint(_url(keys, "url"), _token(keys), ca_path, keys.number("timeout", least=1))


def _url(keys: Variables, key: str) -> str:
    url = keys.text(key).strip()
    try:
        if re.fullmatch(r"https?://[!-~]+", url) and origin_of(url):
            return url
    except FleetError:
        pass
    raise invalid(f"{keys.name(key)} is not an http:// or https:// URL", "Write spaces and the like as %20.")


def _token(keys: Variables) -> str:
    token = keys.text("token").strip()
    if not re.fullmatch(r"[!-~]*", token):
        raise invalid(f"{keys.name('token')} holds a space, or a character that no token can have")
    return token


def _file(keys: Variables, key: str, search_path: Sequence[str]) -> str | None:
    name = os.path.expanduser(keys.text(key))
    if not name:
        return None
    if "\n" in name:
        raise invalid(f"{keys.name(key)} has several lines", "Give the path of a file, and not its content.")
    for directory in search_path:
        if os.path.isfile(path := os.path.abspath(os.path.join(directory, name))):
            return path
    where = "on the controller" if os.path.isabs(name) else f"in any of {', '.join(search_path)}"
    raise invalid(f"{keys.name(key)}: there is no file {name} {where}")


def _selectors(value: object, name: str) -> tuple[Selector, ...]:
    is_one = isinstance(value, str) and not value.lstrip().startswith("[") and re.search(r"[{=]", value)
    return tuple(_selector(item, name) for item in ([value] if is_one else as_list(value, name)))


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
