"""The options of the modules that sign a repository."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.manifest import parse_date, today
from .._formats.patterns import Pattern, parse_pattern
from .._formats.versions import is_valid_version, version_from_yaml
from .._system.openpgp.signing_key import KeyOptions
from .._values import typed
from .releases import require_patterns
from .secret_keys import refuse_secret_keys

# The doc fragment _signing describes them.
SIGNING_OPTIONS: dict[str, Any] = {
    "signing_key": {"type": "str", "no_log": False},
    "secret_key": {"type": "str", "no_log": True},
    "gnupg_home": {"type": "path"},
    "passphrase": {"type": "str", "no_log": True},
    "best_before": {"type": "str"},
    "valid_days": {"type": "int"},
}
EXCLUSIVE_SIGNING_OPTIONS = [("best_before", "valid_days"), ("secret_key", "gnupg_home")]


@dataclass(frozen=True)
class PublishOptions:
    """With `revoke` or `stepping_stones` None, what the folder says stays."""

    path: str
    key: KeyOptions
    patterns: list[Pattern]
    lock_timeout: int
    delta: bool
    replace: Sequence[str] = ()
    keyring: str | None = None
    best_before: datetime.date | None = None
    keep: int | None = None
    revoke: Sequence[str] | None = None
    stepping_stones: Sequence[str] | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> PublishOptions:
        refuse_secret_keys(params)
        patterns = [parse_pattern(text) for text in params["patterns"]]
        return typed(
            cls,
            params,
            key=typed(KeyOptions, params),
            patterns=patterns,
            best_before=_best_before(params.get("valid_days"), params.get("best_before")),
            keep=count_from(params, "keep", patterns),
            **{option: versions_from(params, option) for option in ("replace", "revoke", "stepping_stones")},
        )


def version_from(value: object, what: str) -> str:
    version = version_from_yaml(value, what)
    if not is_valid_version(version):
        raise FleetError(ErrorCode.INVALID_OPTION, f"{what} is {version!r}, which is not a valid version")
    return version


def versions_from(params: Mapping[str, Any], option: str) -> list[str] | None:
    given = params.get(option)
    return None if given is None else [version_from(value, f"an entry of {option}") for value in given]


def count_from(params: Mapping[str, Any], option: str, patterns: Sequence[Pattern]) -> int | None:
    count: int | None = params.get(option)
    if count is not None:
        if count < 1:
            raise FleetError(ErrorCode.INVALID_OPTION, f"{option} is {count}, and must be at least 1")
        require_patterns(patterns, option)
    return count


def _best_before(days: int | None, given: str | None) -> datetime.date | None:
    if days is not None:
        if not 1 <= days <= 36500:
            raise FleetError(ErrorCode.INVALID_OPTION, f"valid_days is {days}, and must be from 1 to 36500")
        return today() + datetime.timedelta(days=days + 1)
    if given is None:
        return None
    date = parse_date(given)
    if date is None or date <= today():
        raise FleetError(
            ErrorCode.INVALID_OPTION, f"best_before is {given!r}, not a future date of the form YYYY-MM-DD"
        )
    return date
