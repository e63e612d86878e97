"""The keys of the rollout's variables that name outside services. No message shows a URL or a token."""

from __future__ import annotations

import re
from typing import Any

from ...module_utils._errors import FleetError
from ...module_utils._formats.text import parse_boolean
from ...module_utils._formats.urls import origin_of
from .._variables import (
    Keys,
    Reader,
    Variable,
    as_boolean,
    as_exact_text,
    as_list,
    as_number,
    as_positive,
    as_text,
    invalid,
)


def read_kubernetes(value: object, name: str) -> dict[str, Any] | None:
    """Every key is optional, so an empty mapping and `true` both turn it on."""
    return None if _is_off(value) else KUBERNETES({} if parse_boolean(str(value).strip()) else value, name)


def read_path(value: object, name: str) -> str | None:
    return None if _is_off(value) else as_exact_text(value, name)


def url_or(keys: Keys) -> Reader:
    """A URL alone stands for the mapping that has only `url`."""

    def read(value: object, name: str) -> dict[str, Any] | None:
        if _is_off(value) or value == {}:
            return None
        is_url = isinstance(value, str) and not value.lstrip().startswith(("{", "url="))
        return keys({"url": value} if is_url else value, name)

    return read


def _is_off(value: object) -> bool:
    return parse_boolean(str(value).strip()) is False


def _url(value: object, name: str) -> str:
    url = as_text(value, name).strip()
    try:
        if re.fullmatch(r"https?://[!-~]+", url) and origin_of(url):
            return url
    except FleetError:
        pass
    raise invalid(f"{name} is not an http:// or https:// URL", "Write spaces and the like as %20.")


def _token(value: object, name: str) -> str:
    token = as_text(value, name).strip()
    if not re.fullmatch(r"[!-~]*", token):
        raise invalid(f"{name} holds a space, or a character that no token can have")
    return token


def _file_name(value: object, name: str) -> str:
    if "\n" in (path := as_text(value, name)):
        raise invalid(f"{name} has several lines", "Give the path of a file, and not its content.")
    return path


def _selectors(value: object, name: str) -> list[Any]:
    is_one = isinstance(value, str) and not value.lstrip().startswith("[") and re.search(r"[{=]", value)
    return [value] if is_one else as_list(value, name)


_CA_PATH = Variable(_file_name, "A file on the controller with the certificate of a private CA.")
_ENDPOINT = {
    "url": Variable(_url, "The address. It may hold a user name and password.", required=True),
    "token": Variable(_token, "It is sent as a bearer token."),
    "ca_path": _CA_PATH,
}
WEBHOOK = Keys({**_ENDPOINT, "timeout": Variable(as_positive, "Seconds to wait for an answer.", default=10)})
ALERTS = Keys(
    {
        **_ENDPOINT,
        "timeout": Variable(as_positive, "Seconds for which Prometheus is asked until it answers.", default=30),
        "match": Variable(_selectors, "A list of the names or labels of the alerts that count. Without it, all do."),
        "ignore": Variable(_selectors, "A list of the names or labels of the alerts that do not count."),
        "wait": Variable(as_number, "Seconds to wait for an all-clear before a wave.", default=300),
    }
)
KUBERNETES = Keys(
    {
        "kubeconfig": Variable(_file_name, "A file on the controller, in place of the one that kubectl would read."),
        "context": Variable(as_text, "The context, in place of the current one."),
        "server": Variable(_url, "The URL of the API server, in place of that of the context."),
        "token": Variable(_token, "A bearer token, in place of the user of the context."),
        "ca_path": _CA_PATH,
        "kubectl": Variable(as_text, "The program on the controller.", default="kubectl"),
        "node": Variable(as_text, "The node's name. Without it, that is the host's name in lower case."),
        "timeout": Variable(as_positive, "Seconds that a drain may take, with all its tries.", default=600),
        "ready_timeout": Variable(as_positive, "Seconds that the node may take to become Ready.", default=300),
        "delete_emptydir_data": Variable(as_boolean, "Evict pods with local data, which is lost.", default=False),
        "force": Variable(as_boolean, "Evict pods that no controller will start again.", default=False),
        "grace_period": Variable(as_positive, "Seconds that a pod gets to end, in place of its own."),
        "pod_selector": Variable(as_text, "Evict only the pods with these labels, as in V(app!=storage)."),
    }
)
