"""Reads the API of Prometheus, which Thanos, Mimir, Loki, vmalert and Grafana have too, each in its own way."""

from __future__ import annotations

import contextlib
import json
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

import yaml

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._formats.urls import printable_url
from ...module_utils._system.http.transport import DownloadError
from ...module_utils._values import Word
from .._text import plain
from .http import request
from .settings import Endpoint

UNEVALUATED = "has not been evaluated yet"
_LONGEST_QUOTE = 200
_MISSHAPEN = (ValueError, LookupError, TypeError, AttributeError, RecursionError, yaml.YAMLError)


class State(Word):
    FIRING = "firing"
    PENDING = "pending"
    QUIET = "quiet"


# All but the first three are Grafana's. An alert that is recovering is still sent as firing.
_STATES = {
    "firing": State.FIRING,
    "pending": State.PENDING,
    "inactive": State.QUIET,
    "alerting": State.FIRING,
    "recovering": State.FIRING,
    "normal": State.QUIET,
}


@dataclass(frozen=True)
class Alert:
    """`state` is the server's own word where that is none of ours."""

    labels: Mapping[str, str]
    state: State | str
    since: str


@dataclass(frozen=True)
class Rule:
    """`labels` has its name too, and may have templates. `fault` says why it cannot tell whether to fire."""

    labels: Mapping[str, str]
    query: str
    fault: str


class Prometheus:
    """`gaps` collects what the server has said to be missing from its answers."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint, self.name = endpoint, printable_url(endpoint.url)
        self.gaps: list[str] = []

    def rules(self) -> list[Rule]:
        """Those that alert."""
        with self._understanding():
            data = self._ask("rules")
            if data.get("groupNextToken"):
                self.gaps.append("it lists only some of its rules")
            found = (rule for group in data["groups"] or () for rule in group["rules"] or ())
            return [
                Rule({**_labels(rule.get("labels")), "alertname": rule["name"]}, rule.get("query", ""), _fault(rule))
                for rule in found
                if rule["type"] != "recording"
            ]

    def alerts(self) -> list[Alert]:
        with self._understanding():
            data = self._ask("alerts")
            # The ruler of Thanos spells it with a capital.
            found = data["alerts" if "alerts" in data else "Alerts"]
            if not isinstance(found, (list, type(None))):
                raise TypeError
            return [
                Alert(_labels(one["labels"]), _state(one["state"]), one.get("activeAt") or "") for one in found or ()
            ]

    # Not every server has the following.

    def external_labels(self) -> dict[str, str]:
        """Prometheus adds them only to the alerts that it sends out. The other servers add them in their API too."""
        with self._where_offered():
            return _labels(yaml.load(self._ask("status/config")["yaml"], yaml.BaseLoader)["global"]["external_labels"])
        return {}

    def values_of(self, label: str) -> list[str] | None:
        """Those that the server's series have."""
        with self._where_offered():
            values = self._ask(f"label/{quote(label, safe='')}/values")
            if isinstance(values, list):
                return [str(value) for value in values]
        return None

    def recorded_as_firing(self, moment: str | None) -> list[dict[str, str]]:
        """Their labels, then or now. An alert that clears ends its record, but a server that stops does not."""
        when = {"time": moment} if moment else {}
        with self._where_offered():
            series = self._ask("query", query='ALERTS{alertstate="firing"}', **when)["result"]
            return [
                {key: text for key, text in one["metric"].items() if key not in ("__name__", "alertstate")}
                for one in series
            ]
        return []

    def _ask(self, path: str, **parameters: str) -> Any:
        answer = json.loads(self._fetch(path, parameters))
        if answer["status"] != "success":
            raise FleetError(ErrorCode.HOOK_FAILED, f"{self.name} reports an error: {_quoted(answer.get('error'))}")
        self.gaps += map(_quoted, answer.get("warnings") or ())
        if answer.get("isPartial"):
            self.gaps.append("it has marked it as partial")
        return answer["data"]

    def _fetch(self, path: str, parameters: Mapping[str, str]) -> bytes:
        """A Prometheus that runs on the fleet may be starting up on another host, so it gets some time."""
        parts = urlsplit(self._endpoint.url)
        url = parts._replace(
            path=f"{parts.path.rstrip('/').removesuffix('/api/v1/alerts')}/api/v1/{path}",
            query="&".join(filter(None, (parts.query, urlencode(parameters)))),
        )
        deadline = time.monotonic() + self._endpoint.timeout
        while True:
            try:
                return request(self._endpoint, url.geturl())
            except DownloadError as error:
                if not error.is_transient or time.monotonic() + 1 >= deadline:
                    problem = f"Prometheus at {self.name} does not answer for /api/v1/{path}: {error.message}"
                    raise _Unanswered(problem, error) from None
            time.sleep(1)

    @contextlib.contextmanager
    def _understanding(self) -> Iterator[None]:
        try:
            yield
        except _MISSHAPEN:
            hint = "Give the address of Prometheus itself, and not that of Alertmanager."
            raise FleetError(
                ErrorCode.HOOK_FAILED, f"{self.name} does not answer as Prometheus does", hint=hint
            ) from None

    @contextlib.contextmanager
    def _where_offered(self) -> Iterator[None]:
        """A server that lacks a part of the API says so at once. One that is in trouble is not let off."""
        try:
            yield
        except _Unanswered as error:
            if error.is_transient:
                raise
        except (FleetError, *_MISSHAPEN):
            pass


class _Unanswered(FleetError):
    def __init__(self, problem: str, cause: DownloadError) -> None:
        super().__init__(ErrorCode.HOOK_FAILED, problem, hint=cause.hint)
        self.is_transient = cause.is_transient


def _labels(labels: Mapping[str, str] | None) -> dict[str, str]:
    return {name: str(value) for name, value in (labels or {}).items()}


def _state(text: str) -> State | str:
    """Grafana adds a reason, as in "Normal (NoData)", where its owner has chosen what that is to mean."""
    return _STATES.get(re.sub(r" \(.*\)$", "", text).lower(), _quoted(text))


def _fault(rule: Mapping[str, Any]) -> str:
    health = rule["health"].lower()
    # vmalert and Grafana call a rule healthy before they have tried it, and leave its time at Go's zero.
    if "unknown" in (health, rule.get("state")) or str(rule.get("lastEvaluation")).startswith("0001-"):
        return UNEVALUATED
    # Where Grafana has no data, the state of the rule's alert says what that means.
    return "" if health in ("ok", "nodata") else f"cannot be evaluated: {_quoted(rule.get('lastError') or health)}"


def _quoted(text: object) -> str:
    return plain(str(text))[:_LONGEST_QUOTE].rstrip(".")
