"""Holds a wave back, or ends a soak, while Prometheus has alerts firing."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from urllib.parse import urlsplit

from ...module_utils._errors import ErrorCode, FleetError
from ...module_utils._formats.urls import printable_url
from ...module_utils._system.http.transport import DownloadError
from .._rollout.report.terminal import duration, plain
from .http import request
from .settings import AlertSettings

POLL = 5.0
_LINE_INTERVAL = 60
_MOST_NAMED = 5


@dataclass(frozen=True)
class Alert:
    """One that ends and fires again is another, as it has been active `since` another time."""

    labels: tuple[tuple[str, str], ...]
    since: str

    def __str__(self) -> str:
        labels = dict(self.labels)
        place = labels.get("instance") or labels.get("node")
        return plain(labels.get("alertname", "an alert") + (f" on {place}" if place else ""))


def firing(settings: AlertSettings) -> set[Alert]:
    """Those that count. An alert that is only pending does not."""
    try:
        answer = json.loads(_ask(settings))
        alerts = [alert for alert in answer["data"]["alerts"] or () if alert["state"] == "firing"]
        return {
            Alert(tuple(sorted(alert["labels"].items())), alert.get("activeAt", ""))
            for alert in alerts
            if (not settings.match or any(one.matches(alert["labels"]) for one in settings.match))
            and not any(one.matches(alert["labels"]) for one in settings.ignore)
        }
    except (ValueError, LookupError, TypeError, AttributeError):
        problem = f"{printable_url(settings.endpoint.url)} does not answer as Prometheus does"
        raise _halt(problem, "Give the address of Prometheus itself, and not that of Alertmanager.") from None


def await_quiet(settings: AlertSettings, say: Callable[[str], None]) -> None:
    deadline, said = time.time() + settings.wait, 0.0
    while alerts := firing(settings):
        now = time.time()
        if now >= deadline:
            raise _halt(describe(alerts))
        if now - said >= _LINE_INTERVAL:
            said = now
            say(f"Waiting up to {duration(deadline - now)} before the next wave, as {describe(alerts)}.")
        time.sleep(min(POLL, deadline - now))


def watch(settings: AlertSettings, until: float, say: Callable[[str], None]) -> None:
    """The wave's own reboots may have set alerts off. Those have until the end to clear; any new one ends the soak."""
    alerts = earlier = firing(settings)
    said = 0.0
    while (now := time.time()) < until:
        if now - said >= _LINE_INTERVAL:
            said = now
            say(f"Waiting {duration(until - now)} more for the soak to end.")
        time.sleep(min(POLL, until - now))
        alerts = firing(settings)
        if alerts - earlier:
            raise _halt(describe(alerts - earlier))
    if alerts:
        raise _halt(describe(alerts))


def describe(alerts: Collection[Alert]) -> str:
    names = sorted(set(map(str, alerts)))
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return f"{', '.join(names[:_MOST_NAMED])}{more} {'is' if len(names) == 1 else 'are'} firing"


def _ask(settings: AlertSettings) -> bytes:
    """A Prometheus that runs on the fleet may be starting up on another host, so it gets some time."""
    endpoint, parts = settings.endpoint, urlsplit(settings.endpoint.url)
    path = parts.path.rstrip("/").removesuffix("/api/v1/alerts") + "/api/v1/alerts"
    deadline = time.time() + endpoint.timeout
    while True:
        try:
            return request(endpoint, parts._replace(path=path).geturl())
        except DownloadError as error:
            if not error.is_transient or time.time() + 1 >= deadline:
                problem = f"Prometheus at {printable_url(endpoint.url)} does not answer: {error.message}"
                raise _halt(problem, error.hint) from None
        time.sleep(1)


def _halt(problem: str, hint: str = "") -> FleetError:
    return FleetError(ErrorCode.HOOK_FAILED, problem, hint=hint)
