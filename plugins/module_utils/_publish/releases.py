"""Which version each file of a repository belongs to."""

from __future__ import annotations

from collections.abc import Iterable

from .._errors import ErrorCode, FleetError
from .._formats.patterns import parse_pattern
from .._formats.versions import sort_versions


def versions_by_pattern(names: Iterable[str], patterns: list[str]) -> dict[str, dict[str, str]]:
    """For each pattern, the names that it is the first to match, with their versions."""
    parsed = [parse_pattern(text) for text in patterns]
    found: dict[str, dict[str, str]] = {text: {} for text in patterns}
    for name in names:
        for pattern in parsed:
            if fields := pattern.match(name):
                found[pattern.text][name] = fields.version
                break
    return found


def beyond_newest(by_pattern: dict[str, dict[str, str]], count: int, option: str) -> set[str]:
    """The names that are not of their pattern's `count` newest versions."""
    if count < 1:
        raise FleetError(ErrorCode.INVALID_OPTION, f"{option} is {count}, and must be at least 1")
    if not by_pattern:
        raise FleetError(ErrorCode.INVALID_OPTION, f"{option} needs patterns, to tell which version a file is")
    names: set[str] = set()
    for versions in by_pattern.values():
        older = set(sort_versions(set(versions.values()))[:-count])
        names.update(name for name, version in versions.items() if version in older)
    return names
