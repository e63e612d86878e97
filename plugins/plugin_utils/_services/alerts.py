"""Holds a wave back, or ends a soak, unless Prometheus is in a position to say that no alert is firing."""

from __future__ import annotations

import functools
import re
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from ...module_utils._errors import ErrorCode, FleetError
from .._text import duration, plain
from .prometheus import UNEVALUATED, Alert, Prometheus, Rule, State
from .settings import AlertSettings, Selector

POLL = 5.0
_LINE_INTERVAL = 60
_MOST_NAMED = 5
# These give their result labels that no series has.
_MAKES_LABELS = re.compile(r"\b(label_replace|label_join|absent|absent_over_time|count_values)\b")


@dataclass(frozen=True)
class Firing:
    """An alert that ends and fires again is another, as it has been active `since` another time."""

    labels: tuple[tuple[str, str], ...]
    since: str

    def __str__(self) -> str:
        return _title(dict(self.labels))


@dataclass(frozen=True)
class Reading:
    """`doubts` say why more alerts may be firing than these."""

    firing: frozenset[Firing]
    doubts: Sequence[str]

    @property
    def objection(self) -> str:
        return _describe(self.firing) if self.firing else _some(self.doubts, "; ")


def rehearse(settings: AlertSettings, *, check_mode: bool) -> list[str]:
    """Warnings for the start of a run. It raises only if the gate could never close."""
    gate = Gate(settings)
    try:
        forecast = (objection := gate.read().objection) and f"no wave would start now, as {objection}"
    except FleetError as error:
        if error.code is ErrorCode.INVALID_OPTION:
            raise
        forecast = f"the run would halt: {error}"
    idle = [f"in rollout_alerts.match, {one} fits no rule of {gate.server.name}" for one in gate.idle_selectors]
    return [*idle, forecast] if forecast and check_mode else idle


def await_quiet(settings: AlertSettings, say: Callable[[str], None]) -> None:
    gate = Gate(settings)
    for left, is_time_to_say in _polls(settings.wait):
        if not (objection := gate.read().objection):
            return
        if left and is_time_to_say:
            say(f"Waiting up to {duration(left)} before the next wave, as {objection}.")
    raise _halt(objection)


def watch(settings: AlertSettings, seconds: float, say: Callable[[str], None]) -> None:
    """The wave's own reboots may have set alerts off. Those have until the end to clear; any new one ends the soak."""
    gate, earlier, is_known = Gate(settings), frozenset[Firing](), False
    for left, is_time_to_say in _polls(seconds):
        reading = gate.read()
        if not is_known:
            earlier, is_known = earlier | reading.firing, not reading.doubts
        if new := reading.firing - earlier:
            raise _halt(_describe(new))
        if left and is_time_to_say:
            say(f"Waiting {duration(left)} more for the soak to end.")
    if reading.firing:
        raise _halt(reading.objection)
    if reading.doubts:
        await_quiet(settings, say)


class Gate:
    """`idle_selectors` are those of `match` that no rule could fit, as of the last reading."""

    def __init__(self, settings: AlertSettings) -> None:
        self._settings, self.server = settings, Prometheus(settings.endpoint)
        self.idle_selectors: list[Selector] = []
        self._external: Mapping[str, str] | None = None
        self._values_of = functools.cache(self.server.values_of)
        self._recorded_as_firing = functools.cache(self.server.recorded_as_firing)

    def read(self) -> Reading:
        self.server.gaps.clear()
        self._recorded_as_firing.cache_clear()
        # In this order, the alerts are those of rules that have been evaluated.
        rules, alerts = self.server.rules(), self.server.alerts()
        counted = [one for one in alerts if one.state is not State.QUIET and self._counts(one.labels)]
        firing = (Firing(tuple(sorted(one.labels.items())), one.since) for one in counted if one.state is State.FIRING)
        if not (heeded := self._heeded(rules, alerts)):
            # A server that has just started may not have the series yet that would fit.
            heeded = [rule for rule in rules if rule.fault == UNEVALUATED]
            self._values_of.cache_clear()
        doubts = [
            *(f"the rule {_title(rule.labels)} {rule.fault}" for rule in heeded if rule.fault),
            *filter(None, map(self._doubt_of, counted)),
            *(f"the answer of {self.server.name} is not whole: {gap}" for gap in self.server.gaps),
        ]
        if not (heeded or counted or doubts):
            raise self._never_closes(rules)
        return Reading(frozenset(firing), list(dict.fromkeys(doubts)))

    def _counts(self, labels: Mapping[str, str]) -> bool:
        match, ignore, labels = self._settings.match, self._settings.ignore, self._with_external(labels)
        return (not match or any(one.matches(labels) for one in match)) and not any(
            one.matches(labels) for one in ignore
        )

    def _with_external(self, labels: Mapping[str, str]) -> dict[str, str]:
        """As Alertmanager gets them."""
        if self._external is None:
            named = {name for one in (*self._settings.match, *self._settings.ignore) for name in one.patterns}
            self._external = self.server.external_labels() if named - {"alertname"} else {}
        return {**self._external, **labels}

    def _doubt_of(self, alert: Alert) -> str:
        if not isinstance(alert.state, State):
            return f"{_title(alert.labels)} is in the state {alert.state!r}"
        # After a restart, an alert with `for` is pending again. Its record shows for five minutes after the stop.
        moments = (None, alert.since or None) if alert.state is State.PENDING else ()
        if any(alert.labels in self._recorded_as_firing(moment) for moment in moments):
            return f"{_title(alert.labels)} was firing when Prometheus stopped, and is pending again"
        return ""

    def _heeded(self, rules: Sequence[Rule], alerts: Sequence[Alert]) -> list[Rule]:
        """The rules whose alerts could count."""
        rules = [rule for rule in rules if not any(self._always_fits(one, rule) for one in self._settings.ignore)]
        fitting = [[rule for rule in rules if self._may_fit(one, rule, alerts)] for one in self._settings.match]
        self.idle_selectors = [one for one, found in zip(self._settings.match, fitting) if not found]
        return [rule for found in fitting for rule in found] if self._settings.match else rules

    def _always_fits(self, selector: Selector, rule: Rule) -> bool:
        labels = {name: value for name, value in self._with_external(rule.labels).items() if "{{" not in value}
        return selector.patterns.keys() <= labels.keys() and selector.matches(labels)

    def _may_fit(self, selector: Selector, rule: Rule, alerts: Sequence[Alert]) -> bool:
        return all(self._may_have(rule, name, selector, alerts) for name in selector.patterns)

    def _may_have(self, rule: Rule, name: str, selector: Selector, alerts: Sequence[Alert]) -> bool:
        """A label comes from the rule, or else from the series that it looks at, or else it is an external one."""
        if name in rule.labels:
            return "{{" in rule.labels[name] or selector.fits(name, rule.labels[name])
        if selector.fits(name, self._with_external({}).get(name, "")):
            return True
        is_in_query = name in rule.query
        if is_in_query and _MAKES_LABELS.search(rule.query):
            return True
        if (values := self._values_of(name)) is None:
            return is_in_query or name in ("job", "instance") or any(name in alert.labels for alert in alerts)
        return any(selector.fits(name, value) for value in values)

    def _never_closes(self, rules: Sequence[Rule]) -> FleetError:
        if not rules:
            cause, hint = "has no alerting rules", "Give the address of the server that evaluates them."
        else:
            cause = "has no alerting rule whose alerts would pass match and ignore"
            hint = "Check their names and labels against the server's rules."
        problem = f"rollout_alerts could never hold a wave back, as {self.server.name} {cause}"
        return FleetError(ErrorCode.INVALID_OPTION, problem, hint=hint)


def _polls(seconds: float) -> Iterator[tuple[float, bool]]:
    """The seconds that are left, which are 0 the last time, and whether a line of progress is due."""
    now = next_line = time.monotonic()
    deadline = now + seconds
    while True:
        yield max(0.0, deadline - now), now >= next_line
        if now >= deadline:
            return
        next_line += _LINE_INTERVAL * (now >= next_line)
        time.sleep(max(0.0, min(POLL, deadline - time.monotonic())))
        now = time.monotonic()


def _title(labels: Mapping[str, str]) -> str:
    place = labels.get("instance") or labels.get("node")
    return plain(labels.get("alertname", "an alert") + (f" on {place}" if place else ""))


def _describe(alerts: Collection[Firing]) -> str:
    names = sorted(set(map(str, alerts)))
    return f"{_some(names, ', ')} {'is' if len(names) == 1 else 'are'} firing"


def _some(texts: Sequence[str], separator: str) -> str:
    return separator.join(texts[:_MOST_NAMED]) + (
        f" and {len(texts) - _MOST_NAMED} more" if texts[_MOST_NAMED:] else ""
    )


def _halt(problem: str) -> FleetError:
    return FleetError(ErrorCode.HOOK_FAILED, problem)
