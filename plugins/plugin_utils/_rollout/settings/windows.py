"""Maintenance windows. They follow the wall clock of their time zone, as the people who agreed on them do."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from ....module_utils._errors import ErrorCode, FleetError
from ....module_utils._formats.text import closest

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_KEYS = ("days", "start", "end", "timezone")
_MINUTES_A_DAY = 24 * 60


@dataclass(frozen=True)
class Window:
    """`start` and `end` are minutes after midnight. `days` are those on which it opens, with Monday as 0.

    `from_numbers` are the times that came as numbers, which YAML makes of both 1000 and an unquoted 16:40.
    """

    days: frozenset[int]
    start: int
    end: int
    zone: tzinfo
    from_numbers: tuple[int, ...] = ()

    def is_open(self, moment: datetime) -> bool:
        local = moment.astimezone(self.zone)
        minute, day = local.hour * 60 + local.minute, local.weekday()
        if self.start < self.end:
            return day in self.days and self.start <= minute < self.end
        return (day in self.days and minute >= self.start) or ((day - 1) % 7 in self.days and minute < self.end)

    def __str__(self) -> str:
        days = "daily" if len(self.days) == 7 else ",".join(_DAYS[day][:3].title() for day in sorted(self.days))
        return f"{days} {_clock(self.start)}-{_clock(self.end)} {self.zone}"

    @property
    def warning(self) -> str:
        readings = " and ".join(f"{number} was read as {_clock(number)}" for number in self.from_numbers)
        advice = 'YAML makes the same number of that time when it is not quoted. Quote each time, as in "10:00"'
        return readings and f"in rollout_windows, {readings}: {advice}"


def closed_windows(windows: Sequence[Window], now: float) -> str:
    """The windows in words, if there are some and none is open."""
    if not windows or any(window.is_open(datetime.fromtimestamp(now, timezone.utc)) for window in windows):
        return ""
    return "; ".join(map(str, windows))


def parse_window(value: object, default_zone: str) -> Window:
    if not isinstance(value, Mapping) or not {"start", "end"} <= set(value) <= set(_KEYS):
        raise _invalid(f"{value!r} is not a window", "Give start and end, and optionally days and timezone.")
    start, end = _minutes(value["start"]), _minutes(value["end"])
    if start in (end, _MINUTES_A_DAY):
        raise _invalid("a window is empty", 'A whole day is "00:00" to "24:00".')
    days, zone = _days(value.get("days", "mon-sun")), _zone(str(value.get("timezone", default_zone)))
    return Window(days, start, end, zone, tuple(value[key] for key in ("start", "end") if isinstance(value[key], int)))


def _clock(minutes: int) -> str:
    return f"{minutes // 60:02}:{minutes % 60:02}"


def _minutes(value: object) -> int:
    # YAML reads an unquoted 22:30 as the number 1350, which happens to be what is wanted.
    if isinstance(value, int) and 60 <= value <= _MINUTES_A_DAY:
        return int(value)
    match = re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])", str(value).strip())
    if not match or (minutes := int(match[1]) * 60 + int(match[2])) > _MINUTES_A_DAY:
        raise _invalid(f"{value!r} is not a time of day", 'Write it as "22:30", with the quotes.')
    return minutes


def _days(value: object) -> frozenset[int]:
    days: set[int] = set()
    for span in ",".join(map(str, value if isinstance(value, list) else [value])).split(","):
        first, dash, last = span.partition("-")
        start, end = _day(first), _day(last if dash else first)
        days.update((start + offset) % 7 for offset in range((end - start) % 7 + 1))
    return frozenset(days)


def _day(text: str) -> int:
    word = text.strip().lower()
    for number, name in enumerate(_DAYS):
        if len(word) >= 3 and name.startswith(word):
            return number
    raise _invalid(f"{text!r} is not a day of the week", "Write days as mon, saturday or mon-fri.")


def _zone(name: str) -> tzinfo:
    if name == "UTC":
        return timezone.utc
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        similar = closest(name, available_timezones())
        hint = f"Did you mean {similar[0]}?" if similar else "Use an IANA name; the controller needs tzdata for it."
        raise _invalid(f"{name!r} is not a known time zone", hint) from error


def _invalid(problem: str, hint: str) -> FleetError:
    return FleetError(ErrorCode.INVALID_OPTION, f"rollout_windows: {problem}", hint=hint)
