"""The shell-like assignments of os-release and extension-release files. Nothing is ever evaluated."""

from __future__ import annotations

import difflib
import re
from dataclasses import dataclass

from .os_release_fields import DOCUMENTED_FIELDS
from .text import decode_text, is_utf8

_MAX_WARNINGS = 20
_ASSIGNMENT = re.compile(r"[ \t]*(?P<key>[A-Za-z_][A-Za-z0-9_]*)(?P<equals>[ \t]*=(?:[ \t]+(?=[^ \t\n#]))?)")
_PIECE = re.compile(
    r"""'(?P<single>[^']*)'
      | "(?P<double>[^"\\]*(?:\\.[^"\\]*)*)"
      | \\(?P<escaped>.)
      | (?P<end>(?:[ \t]+\#[^\n]*|[ \t]*)\n)
      | (?P<bare>[^'"\\ \t\n]+)
      | (?P<space>[ \t]+)""",
    re.VERBOSE | re.DOTALL,
)
_UNQUOTED_QUOTE = re.compile(r"""(?P<bare>['"])""")
_SYSTEMD_QUOTED = re.compile(r"""[ \t]*(?:'(?P<single>[^']*)'?|"(?P<double>(?:[^"\\]|\\.)*)"?)""", re.DOTALL)
_SYSTEMD_KEY = re.compile(r"[ \t\r\n]*(?:[#;][^\r\n]*|(?P<key>[^\r\n][^=\r\n]*)(?P<equals>=)?|\Z)")
_SYSTEMD_REST = re.compile(r"[ \t]*(?P<bare>(?:[ \t]*(?:[^\\ \t\r\n]|\\.))*)[^\r\n]*", re.DOTALL)
_ESCAPE_IN_QUOTES = re.compile(r'\\(?:\n|([$`"\\]))')


@dataclass(frozen=True)
class Release:
    fields: dict[str, str]
    warnings: tuple[str, ...]


def parse_release(data: bytes, origin: str, *, like_shell: bool = False) -> Release:
    """`A=b c` sets nothing in a shell, which facts follow, but "b c" in systemd, which updates and merges follow."""
    text = decode_text(data, origin)
    content = "".join(f"{line}\n" for line in text.lines)
    fields: dict[str, str] = {}
    warnings = []
    if text.has_bom:
        loss = "cannot read it" if text.encoding != "UTF-8" else "misses its first line"
        warnings.append(f"{origin}: saved as {text.encoding} with a byte order mark; systemd {loss}")

    position, number = 0, 1
    while position < len(content):
        end = content.index("\n", position) + 1
        line = content[position:end].strip()
        problem = ""
        if assignment := _ASSIGNMENT.match(content, position):
            value, value_end, problem = _read_value(content, assignment.end(), like_shell)
            if value is not None:
                fields[assignment["key"]], end = value, value_end
                problem = problem or _check_spelling(assignment["key"], assignment["equals"])
        elif line and not line.startswith("#" if like_shell else ("#", ";")):
            problem = "not a KEY=value line, skipped"
        if problem:
            warnings.append(f"{origin}:{number}: {problem}")
        number += content.count("\n", position, end)
        position = end
    if len(warnings) > _MAX_WARNINGS:
        warnings[_MAX_WARNINGS:] = [f"{origin}: and {len(warnings) - _MAX_WARNINGS} more problems"]
    return Release(fields, tuple(warnings))


def fields_for_systemd(data: bytes) -> dict[str, str]:
    """What systemd makes of the file. It knows only UTF-8 without a byte order mark, and no comment after a value."""
    content = data.decode(errors="surrogateescape")
    fields: dict[str, str] = {}
    position = 0
    while position < len(content) and (start := _SYSTEMD_KEY.match(content, position)):
        position, value = start.end(), ""
        if not start["equals"]:
            continue
        while quoted := _SYSTEMD_QUOTED.match(content, position):
            position = quoted.end()
            value += quoted["single"] or _unescape_in_quotes(quoted["double"] or "")
        if rest := _SYSTEMD_REST.match(content, position):
            position = rest.end()
            value += re.sub(r"\\(?:[\r\n]|(.))", lambda escape: escape[1] or "", rest["bare"])
        if not is_utf8(start["key"] + value):
            return {}
        fields[start["key"].rstrip(" \t")] = value
    return {} if "\0" in content else fields


def _unescape_in_quotes(text: str) -> str:
    return _ESCAPE_IN_QUOTES.sub(lambda escape: escape[1] or "", text)


def _check_spelling(key: str, equals: str) -> str:
    if key not in DOCUMENTED_FIELDS:
        # Vendors add keys of their own, so only a very near miss counts as a slip.
        for meant in difflib.get_close_matches(key.upper(), DOCUMENTED_FIELDS, n=1, cutoff=0.9):
            return f"{key} is not a documented key; did you mean {meant}?"
    return "" if equals == "=" else "a shell cannot read spaces around =; read as systemd reads it"


def _read_value(content: str, position: int, like_shell: bool) -> tuple[str | None, int, str]:
    """Returns the value (None if it is unusable), where the next line starts, and any complaint."""
    parts: list[str] = []
    problem = ""
    spans_lines = is_unquoted = False
    while position < len(content):
        # mkosi writes every value without quotes, and systemd then takes a quote for a letter.
        piece = (is_unquoted and _UNQUOTED_QUOTE.match(content, position)) or _PIECE.match(content, position)
        # A forgotten quote pairs up with the next line's opening one, which leaves bare text behind it.
        if not piece or (spans_lines and piece.lastgroup != "end"):
            return None, position, "a quote is never closed, line skipped"
        position = piece.end()
        kind = piece.lastgroup or "end"
        if kind == "end":
            break
        part = piece[kind]
        if kind == "double":
            part = _unescape_in_quotes(part)
        elif kind == "escaped" and part == "\n":
            part = ""
        elif kind == "space" and like_shell:
            return None, position, "a value with spaces needs quotes, line skipped"
        elif kind == "bare" and not parts and part.startswith(("\u2018", "\u201c", "\u201e")):
            problem = "typographic quotes do not quote; they are now part of the value"
        spans_lines = "\n" in part
        is_unquoted = is_unquoted or (kind == "bare" and not like_shell)
        parts.append(part)
    value = "".join(parts)
    if not is_utf8(value):
        value = value.encode(errors="surrogateescape").decode(errors="replace")
        problem = "the value is not UTF-8, which systemd refuses; the unreadable characters were replaced"
    return value, position, problem
