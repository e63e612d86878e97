"""Writes settings given in YAML as a definition file. No value can become a second line, key or specifier."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.specifiers import SPECIFIER_LETTERS
from ..._formats.text import is_spelling_of
from ..._formats.versions import version_from_yaml
from ..._values import Word
from .schema import BOOLEAN, FEATURES, FLAGS, MODE, PATTERNS, VERSION, VERSIONS, Repeat, Setting
from .slips import refuse_slips

_NESTED_SECTIONS = {"Source": "source", "Target": "target"}
_PERCENT = re.compile(f"%(?:%|([{SPECIFIER_LETTERS}])(?=([A-Za-z0-9])?))?")
# UEFI gives no meaning to the bits 3 to 47 of a partition's flags.
_RESERVED_FLAGS = (1 << 48) - 8
_CONTROL = re.compile("[\x00-\x1f\x7f]")


class SpecifierMode(Word):
    AUTO = "auto"
    ALL = "all"
    NONE = "none"


def render_definition(
    options: Mapping[str, Any],
    settings: Sequence[Setting],
    origin: str,
    warn: Callable[[str], None],
    *,
    is_drop_in: bool = False,
) -> bytes:
    """`options` has the settings in snake case, `source` and `target` as mappings, and `specifiers`."""
    mode = options.get("specifiers") or SpecifierMode.AUTO
    if mode not in SpecifierMode.choices():
        raise FleetError(ErrorCode.INVALID_OPTION, f"{origin}: specifiers is one of {', '.join(SpecifierMode)}")
    _check_names(options, settings, origin)
    sections: dict[str, list[str]] = {}
    for setting in settings:
        nest = _NESTED_SECTIONS.get(setting.section)
        value = ((options.get(nest) or {}) if nest else options).get(setting.option)
        if value is None:
            continue
        what = f"{origin}: {f'{nest}.' if nest else ''}{setting.option}"
        words = [_spell(item, setting, what) for item in _items(value, setting)]
        if setting.kind.specifiers:
            words = [_escape_percent(word, SpecifierMode(mode), what, warn) for word in words]
        # systemd drops a line with two versions on it.
        lines = [" ".join(words)] if setting.kind.repeat is Repeat.WORDS and setting.kind is not VERSIONS else words
        # A list in a drop-in would add to the file's own.
        if is_drop_in and setting.kind.repeat and setting.kind is not VERSIONS:
            lines = ["", *filter(None, lines)]
        sections.setdefault(setting.section, []).extend(f"{setting.key}={line}\n" for line in lines)
    sections = sections or {settings[0].section: []}
    return "\n".join(f"[{section}]\n{''.join(lines)}" for section, lines in sections.items()).encode()


def _check_names(options: Mapping[str, Any], settings: Sequence[Setting], origin: str) -> None:
    known: dict[str | None, list[str]] = {None: ["specifiers"]}
    for setting in settings:
        known.setdefault(_NESTED_SECTIONS.get(setting.section), []).append(setting.option)
    known[None] += [nest for nest in known if nest]
    for nest, names in known.items():
        given = (options.get(nest) or {}) if nest else options
        if not isinstance(given, Mapping):
            raise FleetError(ErrorCode.INVALID_OPTION, f"{origin}: {nest} must be a mapping of settings")
        for name, value in given.items():
            if name not in names and value is not None:
                meant = [one for one in names if is_spelling_of(str(name), one)]
                raise FleetError(
                    ErrorCode.INVALID_OPTION,
                    f"{origin}: {name} is no setting{f' of {nest}' if nest else ' here'}",
                    hint=f"Did you mean {meant[0]}?" if meant else f"There are {', '.join(names)}.",
                )


def _items(value: Any, setting: Setting) -> list[Any]:
    items = list(value) if isinstance(value, (list, tuple)) and (setting.kind.repeat or len(value) == 1) else [value]
    if setting.kind in (VERSIONS, FEATURES):
        # Only spaces and commas part the words: a line break stays, to be refused.
        parts = (filter(None, re.split("[ ,]", item)) if isinstance(item, str) else [item] for item in items)
        return [word for words in parts for word in words]
    return items


def _spell(value: Any, setting: Setting, what: str) -> str:
    if setting.kind in (VERSION, VERSIONS):
        value = version_from_yaml(value, what)
    if isinstance(value, bool) and setting.kind is BOOLEAN:
        return "yes" if value else "no"
    if isinstance(value, int) and not isinstance(value, bool):
        return _spell_number(value, setting, what)
    if not isinstance(value, str):
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"{what} must be {setting.kind.expected}, not {value!r}", hint="Quote it."
        )
    if _CONTROL.search(value) or value.rstrip().endswith("\\"):
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"{what} holds a line break or control character, or ends in a backslash",
            hint="A definition cannot express that.",
        )
    text = value.strip()
    try:
        refuse_slips(text, setting.kind)
    except FleetError as error:
        raise FleetError(ErrorCode.INVALID_OPTION, f"{what}: {error.message}", hint=error.hint) from error
    if setting.kind is FLAGS and text and not text.startswith("0x"):
        return f"0x{text}"
    return text.replace("\\", "\\\\").replace(" ", "\\x20") if setting.kind is PATTERNS else text


def _spell_number(value: int, setting: Setting, what: str) -> str:
    """YAML gives the same number for 0674 and 444, so only its likelihood tells what was typed."""
    if setting.kind is MODE:
        spelling, is_in_doubt, example = f"{value:04o}", _is_mode_in_doubt(value), "0644"
    elif setting.kind is FLAGS:
        is_in_doubt = bool(value & _RESERVED_FLAGS) and not int(str(value), 16) & _RESERVED_FLAGS
        spelling, example = f"{value:#x}", "0x1000000000000000"
    else:
        return str(value)
    if is_in_doubt:
        problem = f"{what} is the decimal number {value}, which would be written as {spelling}"
        raise FleetError(ErrorCode.INVALID_OPTION, problem, hint=f'Quote it, as in "{example}".')
    return spelling


def _is_mode_in_doubt(value: int) -> bool:
    owner, group, others = value >> 6, value >> 3 & 7, value & 7
    writes_blindly = any(rights in (2, 3) for rights in (group, others))
    is_usual = owner & 4 and not (group & ~owner or others & ~group or writes_blindly)
    # 500 is the one number that is a usual mode in both readings.
    return value > 0o777 or value == 500 or bool(not is_usual and re.fullmatch("[0-7]{2,3}", str(value)))


def _escape_percent(text: str, mode: SpecifierMode, what: str, warn: Callable[[str], None]) -> str:
    if mode is not SpecifierMode.AUTO:
        return text if mode is SpecifierMode.ALL else text.replace("%", "%%")

    def escape(match: re.Match[str]) -> str:
        letter, following = match.groups()
        if match[0] == "%%" or (letter and not following):
            return match[0]
        if letter:
            warn(f"{what}: %{letter}{following} is kept as text; set specifiers to all or none to say what it is")
        return f"%{match[0]}"

    return _PERCENT.sub(escape, text)
