"""The shell-like assignments of os-release and extension-release files. Nothing is ever evaluated."""

from __future__ import annotations

import re
from dataclasses import dataclass

from .text import decode_text, is_utf8

_ASSIGNMENT = re.compile(r"[ \t]*([A-Za-z_][A-Za-z0-9_]*)[ \t]*=[ \t]*")
_PIECE = re.compile(
    r"""'(?P<single>[^']*)'
      | "(?P<double>[^"\\]*(?:\\.[^"\\]*)*)"
      | \\(?P<escaped>.)
      | (?P<end>(?:[ \t]+\#[^\n]*|[ \t]*)\n)
      | (?P<bare>[^'"\\ \t\n]+)
      | (?P<space>[ \t]+)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE_IN_QUOTES = re.compile(r'\\(?:\n|([$`"\\]))')


@dataclass(frozen=True)
class Release:
    fields: dict[str, str]
    warnings: tuple[str, ...]


def parse_release(data: bytes, origin: str) -> Release:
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
            value, value_end, problem = _read_value(content, assignment.end())
            if value is not None:
                fields[assignment[1]], end = value, value_end
        elif line and not line.startswith("#"):
            problem = "not a KEY=value line, skipped"
        if problem:
            warnings.append(f"{origin}:{number}: {problem}")
        number += content.count("\n", position, end)
        position = end
    return Release(fields, tuple(warnings))


def _read_value(content: str, position: int) -> tuple[str | None, int, str]:
    """Returns the value (None if it is unusable), where the next line starts, and any complaint."""
    parts = []
    problem = ""
    spans_lines = False
    while position < len(content):
        piece = _PIECE.match(content, position)
        # A forgotten quote pairs up with the next line's opening one, which leaves bare text behind it.
        if not piece or (spans_lines and piece.lastgroup != "end"):
            return None, position, "a quote is never closed, line skipped"
        position = piece.end()
        kind = piece.lastgroup or "end"
        if kind == "end":
            break
        part = piece[kind]
        if kind == "double":
            part = _ESCAPE_IN_QUOTES.sub(lambda escape: escape[1] or "", part)
        elif kind == "escaped" and part == "\n":
            part = ""
        elif kind == "space":
            problem = "a value with spaces needs quotes; read as systemd reads it"
        spans_lines = "\n" in part
        parts.append(part)
    value = "".join(parts)
    if not is_utf8(value):
        value = value.encode(errors="surrogateescape").decode(errors="replace")
        problem = "the value is not UTF-8, which systemd refuses; the unreadable characters were replaced"
    return value, position, problem
