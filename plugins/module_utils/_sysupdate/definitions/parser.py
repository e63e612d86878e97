"""Turns the lines of a definition and its drop-ins into checked values."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..._errors import ErrorCode, FleetError
from ..._formats.disk.partition_types import PARTITION_TYPES
from ..._formats.specifiers import Specifiers, expand_specifiers
from ..._formats.text import closest, is_spelling_of
from ..._formats.unit_file import Assignment, parse_unit_file, unescape
from .schema import FLAGS, NUMBER, PATHS, PATTERNS, TEXT, VERSION, VERSIONS, Repeat, Setting
from .slips import refuse_slips

MAX_SETTINGS = 1000
# Close enough to a known key that whoever wrote it relies on something, which would silently not happen.
_SLIP_LIKENESS = 0.8
_SYNONYMS = {"PartitionType": "MatchPartitionType", "RequiredFeatures": "RequisiteFeatures"}


@dataclass
class Values:
    """By section and option. `places` has the file and line that set each."""

    origin: str
    sections: dict[str, dict[str, Any]]
    places: dict[tuple[str, str], str] = field(default_factory=dict)

    def frozen(self, section: str) -> dict[str, Any]:
        """With each list as a tuple."""
        return {name: tuple(one) if isinstance(one, dict) else one for name, one in self.sections[section].items()}

    def error(self, section: str, option: str, cause: str, *, hint: str = "") -> FleetError:
        return FleetError(
            ErrorCode.INVALID_DEFINITION, f"{self.places.get((section, option), self.origin)}: {cause}", hint=hint
        )


@dataclass(frozen=True)
class Reader:
    settings: Sequence[Setting]
    specifiers: Specifiers
    warn: Callable[[str], None]

    def read(self, files: Sequence[tuple[str, bytes]]) -> Values:
        """`files` has the origin and content of a definition, then of each drop-in."""
        values = Values(files[0][0], {setting.section: {} for setting in self.settings})
        for origin, data in files:
            unit = parse_unit_file(data, origin)
            if len(unit.assignments) + len(unit.section_lines) > MAX_SETTINGS:
                raise FleetError(
                    ErrorCode.LIMIT_EXCEEDED,
                    f"{origin} has more than the limit of {MAX_SETTINGS} settings and sections",
                )
            for warning in unit.warnings:
                self.warn(warning)
            for section, where in unit.section_lines.items():
                self._check_section(section, where, values.sections)
            for assignment in unit.assignments:
                if assignment.section not in values.sections:
                    self._refuse_stray(assignment, unit.assignments)
                elif setting := self._find(assignment):
                    self._refuse_swallowed(setting, assignment)
                    self._assign(values, setting, assignment)
        return values

    def _check_section(self, section: str, where: str, known: Iterable[str]) -> None:
        if section in known or section.startswith("X-"):
            return
        if meant := closest(section.strip(), known):
            raise FleetError(
                ErrorCode.INVALID_DEFINITION, f"{where}: unknown section [{section}]", hint=f"Write [{meant[0]}]."
            )
        self.warn(f"{where}: unknown section [{section}], ignored")

    def _refuse_stray(self, assignment: Assignment, others: Sequence[Assignment]) -> None:
        """A guard that stands only in an unknown section was meant to count."""
        homes = [setting.section for setting in self.settings if setting.guard and setting.key == assignment.key]
        is_at_home = any(other.key == assignment.key and other.section in homes for other in others if homes)
        if homes and not is_at_home and not assignment.section.startswith("X-"):
            raise FleetError(
                ErrorCode.INVALID_DEFINITION,
                f"{assignment.where}: systemd does not read {assignment.key}= in [{assignment.section}]",
                hint=f"Move it to [{'] or ['.join(homes)}].",
            )

    def _refuse_swallowed(self, setting: Setting, assignment: Assignment) -> None:
        """A stray backslash or a lost line break makes a setting part of the one before. Free text may name a key."""
        within = [] if setting.kind is TEXT else assignment.value.split()[1:]
        for text in (*assignment.continuations, *within):
            start = re.match(r"\s*([\w-]+)\s*=", text)
            if start and any(start[1] == other.key for other in self.settings):
                raise FleetError(
                    ErrorCode.INVALID_DEFINITION,
                    f"{assignment.where}: {setting.key}=: systemd would read {start[1]}= as part of the value",
                    hint="Give each setting a line of its own, with no backslash at the end of the line before.",
                )

    def _find(self, assignment: Assignment) -> Setting | None:
        for setting in self.settings:
            if (setting.section, setting.key) == (assignment.section, assignment.key):
                return setting

        def likeness(setting: Setting) -> tuple[float, bool]:
            spelling = assignment.key[:100].lower().replace("_", "")
            ratio = difflib.SequenceMatcher(None, spelling, setting.key.lower()).ratio()
            return ratio, setting.section == assignment.section

        meant = max(self.settings, key=likeness)
        problem = f"{assignment.where}: unknown key {assignment.key}= in [{assignment.section}]"
        is_meant = is_spelling_of(assignment.key, meant.key) or _SYNONYMS.get(assignment.key) == meant.key
        hint = f"Write {meant.key}= in [{meant.section}]." if is_meant else "systemd has no such key, so take it out."
        if likeness(meant)[0] < _SLIP_LIKENESS or (assignment.key.startswith("X-") and "X-" not in meant.key):
            if not assignment.key.startswith("X-"):
                self.warn(f"{problem}, ignored")
        elif meant.guard:
            raise FleetError(ErrorCode.INVALID_DEFINITION, problem, hint=hint)
        else:
            self.warn(f"{problem}, ignored. {hint}")
        return None

    def _assign(self, values: Values, setting: Setting, assignment: Assignment) -> None:
        section = values.sections[setting.section]
        values.places[setting.section, setting.option] = assignment.where
        if not assignment.value:
            section.pop(setting.option, None)
            return
        words = assignment.value.split() if setting.kind.repeat is Repeat.WORDS else [assignment.value]
        try:
            refuse_slips(assignment.value, setting.kind)
            parsed = [value for word in words if (value := self._parse(setting, word, assignment.where)) is not None]
        except FleetError as error:
            problem = f"{assignment.where}: {setting.key}=: {error.message}"
            if setting.guard:
                raise FleetError(error.code, problem, hint=error.hint) from error
            self.warn(f"{problem}; ignored. {error.hint}" if error.hint else f"{problem}; ignored")
            return
        if setting.kind.repeat:
            section.setdefault(setting.option, {}).update(dict.fromkeys(parsed))
        elif parsed:
            section[setting.option] = parsed[0]
        self._warn_of_systemd(setting, assignment, words)

    def _parse(self, setting: Setting, word: str, where: str) -> Any:
        kind = setting.kind
        text = unescape(word) if kind is PATTERNS else word
        if kind.specifiers:
            text = expand_specifiers(text, self.specifiers)
        value = kind.parse(text) if text else None
        if value is not None:
            return value
        if kind in (VERSION, VERSIONS) and text != word and "%%" not in word:
            # No installed name can carry such a version, so nothing is left unprotected.
            if text:
                self.warn(f"{where}: {setting.key}={word} stands for {text!r}, which is no version; ignored")
            return None
        known = PARTITION_TYPES if setting.key == "MatchPartitionType" else kind.choices
        meant = closest(text, [*known, "root", "usr"] if known is PARTITION_TYPES else known)
        hint = f"Did you mean {meant[0]}?" if meant else ""
        raise FleetError(ErrorCode.INVALID_DEFINITION, f"{text!r} is not {kind.expected}", hint=hint)

    def _warn_of_systemd(self, setting: Setting, assignment: Assignment, words: list[str]) -> None:
        line = f"{assignment.where}: {setting.key}={assignment.value}"
        if setting.kind is VERSIONS and (len(words) > 1 or "," in assignment.value):
            self.warn(f"{line} protects each of these here, but none under systemd, which wants one version a line")
        elif setting.kind is FLAGS and not assignment.value.startswith("0x") and assignment.value.lstrip("0")[1:]:
            self.warn(f"{line}: this is hexadecimal, but systemd 257 reads it so only with 0x in front")
        elif setting.kind is NUMBER and assignment.value.startswith("0") and int(assignment.value) > 7:
            self.warn(f"{line}: systemd reads a number that starts with 0 as octal")
        elif setting.kind in (*PATHS, PATTERNS) and "#" in assignment.value:
            # A path may hold a password, so it is not shown.
            self.warn(f"{assignment.where}: {setting.key}=: systemd reads # as part of the name, and not as a comment")
