"""Turns the bytes of a small text file into lines, however an editor saved it."""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass

from .._errors import ErrorCode, FleetError

_NUL = "NUL byte; the file is binary, or UTF-16 without a byte order mark"
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
_TRUE_WORDS = frozenset({"1", "yes", "y", "true", "t", "on"})
_FALSE_WORDS = frozenset({"0", "no", "n", "false", "f", "off"})
_ENDINGS = (("ed", ""), ("imum", ""))


@dataclass(frozen=True)
class Text:
    """`lines` have no line ends. The rest says how the file was saved, since systemd is pickier than we are."""

    lines: tuple[str, ...]
    encoding: str
    has_bom: bool
    has_cr: bool
    has_final_newline: bool


def decode_text(data: bytes, origin: str) -> Text:
    """Bytes that are not UTF-8 survive as surrogates: harmless in a comment, found by `is_utf8` elsewhere."""
    codec = json.detect_encoding(data)
    encoding = codec.upper().replace("-SIG", "")
    # Only a codec that was guessed from NUL bytes names its byte order.
    if codec.endswith(("-le", "-be")):
        raise _unreadable(f"{origin}:1: {_NUL}")
    try:
        content = data.decode(codec, "surrogateescape")
    except UnicodeDecodeError as error:
        raise _unreadable(f"{origin}: broken {encoding} at byte {error.start}") from error
    lines = re.split("\r\n|\r|\n", content)
    for number, line in enumerate(lines, 1):
        if "\0" in line:
            raise _unreadable(f"{origin}:{number}: {_NUL}")
    has_final_newline = lines[-1] == ""
    return Text(
        lines=tuple(lines[:-1] if has_final_newline else lines),
        encoding=encoding,
        has_bom=codec != "utf-8",
        has_cr="\r" in content,
        has_final_newline=has_final_newline,
    )


def _unreadable(problem: str) -> FleetError:
    return FleetError(ErrorCode.INVALID_TEXT, problem, hint="Save it as UTF-8.")


def is_utf8(text: str) -> bool:
    return not _UNDECODED_BYTE.search(text)


def parse_boolean(text: str) -> bool | None:
    """Any of systemd's spellings, or None."""
    word = text.lower()
    if word in _TRUE_WORDS:
        return True
    return False if word in _FALSE_WORDS else None


def closest(word: str, known: Iterable[str]) -> list[str]:
    """The known words that `word` may be a slip for, best first."""
    by_lower_case = {name.lower(): name for name in known}
    return [by_lower_case[match] for match in difflib.get_close_matches(word[:200].lower(), by_lower_case)]


def is_spelling_of(given: str, known: str) -> bool:
    """Whether only single letters or a word's ending differ. MaxVersion is like MinVersion, but means another thing."""
    given, known = (name[:100].lower().replace("_", "") for name in (given, known))
    matcher = difflib.SequenceMatcher(None, given, known)
    changes = [(given[a:b], known[c:d]) for change, a, b, c, d in matcher.get_opcodes() if change != "equal"]
    are_slips = (max(map(len, change)) == 1 or change in _ENDINGS for change in changes)
    return matcher.ratio() >= 0.75 and all(are_slips)


def format_size(size: int) -> str:
    """The exact figure, with a rounded one where that reads better."""
    for unit, factor in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
        if size >= factor:
            return f"{size} bytes ({size / factor:.1f} {unit})"
    return f"{size} bytes"
