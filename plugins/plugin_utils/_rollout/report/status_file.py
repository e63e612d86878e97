"""The status as JSON, as CSV and as a page."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ....module_utils._errors import os_errors_at
from ....module_utils._formats.versions import has_version, version_key
from ..._role_variables import STATUS_FILE
from ..._text import plain
from ..._variables import as_list, as_text, invalid
from ..planning.surveyed import track_of
from .files import write_json, write_text
from .page import render
from .status import Concern, HostState, component_words, marked

_Document = Mapping[str, Any]
_COLUMNS = (
    *("name", "state", "image", "channel", "running_version", "next_version", "fallback_version", "revoked"),
    *("components", "features", "extensions", "drift", "support_end", "last_verdict", "attention", "problems"),
)
# Some locales part the cells at a semicolon, whatever the quotes say.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])')
# What a spreadsheet would take for a number or a date, and spell otherwise: 1.10, 007, 1e5, 12-1, and too many digits.
_RESPELT = re.compile(r"\d*\.\d*0|0\d+(\.\d+)?|[\d.]+[eE][-+]?\d+|\d+-\d+|\d{12,}|(?=.{17})\d+\.\d+")


@dataclass(frozen=True)
class _Bar:
    key: str
    version: str
    count: int
    is_revoked: bool


def read_paths(value: object) -> list[str]:
    names = [as_text(one, f"an item of {STATUS_FILE}") for one in as_list(value, STATUS_FILE)]
    for name in names:
        if _ending(name) not in _WRITERS:
            raise invalid(f"{STATUS_FILE} names {name}, which does not end in {' or '.join(_WRITERS)}")
    return [os.path.abspath(os.path.expanduser(name)) for name in names]


def write_status(path: str, document: _Document) -> None:
    with os_errors_at(f"{STATUS_FILE} {path}"):
        _WRITERS[_ending(path)](path, document)


def _ending(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def _write_csv(path: str, document: _Document) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_COLUMNS)
    for host in document["hosts"]:
        words = {
            "components": component_words(host),
            "attention": list(host["attention"].values()),
            "drift": "no" if host["drift"] == [] else host["drift"],
        }
        writer.writerow(_cell(words.get(column, host[column])) for column in _COLUMNS)
    write_text(path, text.getvalue())


def _cell(value: str | Sequence[str] | None) -> str:
    """An apostrophe is how a spreadsheet is told that a cell is text."""
    text = plain(value if isinstance(value, str) else ", ".join(value or ()))
    return f"'{text}" if _RESPELT.fullmatch(text) else _FORMULA.sub(r"\1'", text)


def _write_page(path: str, document: _Document) -> None:
    states, concerns = HostState.choices(), Concern.choices()

    def urgency(host: _Document) -> tuple[int, int]:
        return states.index(host["state"]), min(map(concerns.index, host["attention"]), default=0)

    rows = sorted(document["hosts"], key=urgency)
    spread, bar_of = _spread(rows)
    groups = {concern: [n for n, host in enumerate(rows) if concern in host["attention"]] for concern in concerns}
    groups[HostState.UNREACHABLE] = [n for n, host in enumerate(rows) if host["state"] == HostState.UNREACHABLE]
    values = {"rows": rows, "spread": spread, "bar_of": bar_of, "groups": groups}
    write_text(path, render("status", status=document, marked=marked, component_words=component_words, **values))


def _spread(rows: Sequence[_Document]) -> tuple[dict[str, list[_Bar]], dict[int, str]]:
    """The bars of each image and channel, newest first, and the key of each row's bar."""
    members: dict[tuple[str, str], list[int]] = {}
    for number, host in enumerate(rows):
        if host["running_version"] and host["state"] != HostState.UNMANAGED:
            track = track_of(host["image"] or "", host["channel"])
            members.setdefault((track, host["running_version"]), []).append(number)
    spread: dict[str, list[_Bar]] = {track: [] for track, dummy in sorted(members)}
    bar_of = {}
    for at, (track, version) in enumerate(sorted(members, key=lambda pair: version_key(pair[1]), reverse=True)):
        numbers = members[track, version]
        is_revoked = any(has_version(rows[number]["revoked"], version) for number in numbers)
        spread[track].append(_Bar(f"bar{at}", version, len(numbers), is_revoked))
        bar_of.update(dict.fromkeys(numbers, f"bar{at}"))
    return spread, bar_of


_WRITERS: dict[str, Callable[[str, _Document], None]] = {".json": write_json, ".csv": _write_csv, ".html": _write_page}
