"""systemd's configuration syntax: sections, KEY=value, comments and continued lines."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .._errors import ErrorCode, FleetError
from .text import decode_text, is_utf8

_ESCAPE = re.compile(r"\\(?:x([0-9a-fA-F]{2})|([0-3][0-7]{2})|([abfnrstv\\\"']))")
_ESCAPED_LETTERS = dict(zip("abfnrstv", "\a\b\f\n\r \t\v"))
_BLANKS = " \t"


@dataclass(frozen=True)
class Assignment:
    """`where` is the file and line, for messages. `continuations` are the lines that a backslash has joined to it."""

    section: str
    key: str
    value: str
    where: str
    continuations: tuple[str, ...] = ()


@dataclass(frozen=True)
class UnitFile:
    assignments: tuple[Assignment, ...]
    section_lines: dict[str, str]
    warnings: tuple[str, ...]


def parse_unit_file(data: bytes, origin: str, *, strict: bool = True) -> UnitFile:
    """A line that systemd would skip is an error if `strict`: it may have been meant to protect something."""
    text = decode_text(data, origin)
    warnings = []
    if text.encoding != "UTF-8":
        warnings.append(f"{origin}: saved as {text.encoding}, which systemd cannot read")
    assignments = []
    section_lines: dict[str, str] = {}
    section = None
    for number, line, continuations in _joined_lines(text.lines):
        where = f"{origin}:{number}"
        key, equals, value = line.partition("=")
        if not strict and not line.startswith("[") and not (equals and key and section and is_utf8(line)):
            continue
        if not is_utf8(line):
            raise FleetError(ErrorCode.INVALID_TEXT, f"{where}: the line is not UTF-8", hint="Save the file as UTF-8.")
        if line.startswith("["):
            if not line.endswith("]"):
                raise FleetError(ErrorCode.INVALID_DEFINITION, f"{where}: a section header must end with ]")
            section = line[1:-1]
            section_lines.setdefault(section, where)
        elif not equals or not key:
            raise FleetError(
                ErrorCode.INVALID_DEFINITION,
                f"{where}: not a KEY=value line",
                hint="To continue a value, end the line before with a backslash and nothing after it.",
            )
        elif section is None:
            raise FleetError(ErrorCode.INVALID_DEFINITION, f"{where}: {key.strip()}= comes before any [section] header")
        else:
            assignments.append(Assignment(section, key.strip(_BLANKS), value.strip(_BLANKS), where, continuations))
    return UnitFile(tuple(assignments), section_lines, tuple(warnings))


def unescape(word: str) -> str:
    """Undoes C escapes. An unknown one stays as it is."""

    def character(escape: re.Match[str]) -> str:
        hexadecimal, octal, letter = escape.groups()
        if letter:
            return _ESCAPED_LETTERS.get(letter, letter)
        return chr(int(hexadecimal, 16) if hexadecimal else int(octal, 8))

    return _ESCAPE.sub(character, word)


def _joined_lines(lines: Sequence[str]) -> Iterator[tuple[int, str, tuple[str, ...]]]:
    pieces: list[str] = []
    start = 0
    for number, line in enumerate([*lines, ""], 1):
        if line.lstrip(_BLANKS).startswith(("#", ";")):
            continue
        if not pieces:
            start = number
        if (len(line) - len(line.rstrip("\\"))) % 2:
            pieces.append(line[:-1])
            continue
        if joined := " ".join([*pieces, line]).strip(_BLANKS):
            yield start, joined, (*pieces, line)[1:]
        pieces = []
