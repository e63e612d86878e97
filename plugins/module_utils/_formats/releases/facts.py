"""The file of release facts, version 1. docs/release-facts.md describes it."""

from __future__ import annotations

import datetime
import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from ..._errors import ErrorCode, FleetError
from ..manifest import name_problem
from ..versions import is_valid_version, sort_versions, version_key

MAX_FACTS_SIZE = 16 << 20

_FORMAT = 1
# No wildcard of a pattern takes "=", so systemd passes the file over. GitHub Releases turns it into a dot.
_NAME = re.compile(r"releases1[=.][0-9a-f]{64}\.json")
_SHA256 = re.compile(r"[0-9a-f]{64}")
_T = TypeVar("_T")


@dataclass(frozen=True)
class Recall:
    """The last word on a version, given in the file numbered `serial`. A lifted recall stays, as not `revoked`.

    `files` are those that the manifest leaves out, each with the hash that it was published with, if any.
    """

    revoked: bool
    serial: int
    files: Mapping[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Facts:
    """`published` is by version, and by name for the files whose version the publisher was not told."""

    repository: str = ""
    serial: int = 0
    published: Mapping[str, datetime.datetime] = field(default_factory=dict)
    recalls: Mapping[str, Recall] = field(default_factory=dict)
    stepping_stones: tuple[str, ...] = ()

    @property
    def revoked(self) -> list[str]:
        return sort_versions(version for version, recall in self.recalls.items() if recall.revoked)

    @property
    def withheld(self) -> dict[str, str | None]:
        """The files of all revoked versions."""
        return {name: sha256 for version in self.revoked for name, sha256 in self.recalls[version].files.items()}


def is_facts_file(name: str) -> bool:
    return name.startswith("releases1") and bool(_NAME.fullmatch(name))


def facts_name(content: bytes) -> str:
    """A new name for each content lets the file appear before the manifest that lists it, and defeats caches."""
    return f"releases1={hashlib.sha256(content).hexdigest()}.json"


def merge_facts(files: Iterable[Facts]) -> Facts:
    """The newest file counts, but its silence lifts no recall: only a later word on that version does."""
    ordered = sorted(files, key=lambda facts: facts.serial)
    words = sorted(
        (word for facts in ordered for word in facts.recalls.items()),
        key=lambda word: (word[1].serial, word[1].revoked),
    )
    latest = {version_key(version): (version, recall) for version, recall in words}
    return replace(ordered[-1], recalls=dict(latest.values())) if ordered else Facts()


def format_facts(facts: Facts) -> bytes:
    return json.dumps(facts_as_json(facts), indent=1, sort_keys=True).encode() + b"\n"


def parse_facts(data: bytes, origin: str) -> Facts:
    try:
        return facts_from_json(json.loads(data))
    except (ValueError, RecursionError) as error:
        raise FleetError(
            ErrorCode.INVALID_MANIFEST,
            f"{origin} is not a file of release facts of version {_FORMAT}: {error}",
            hint="Only sysupdate_publish should write it.",
        ) from error


def facts_as_json(facts: Facts) -> dict[str, Any]:
    return {
        "format": _FORMAT,
        "repository": facts.repository,
        "serial": facts.serial,
        "published": {key: time.strftime("%Y-%m-%dT%H:%M:%SZ") for key, time in facts.published.items()},
        "recalls": {version: {**vars(one), "files": dict(one.files)} for version, one in facts.recalls.items()},
        "stepping-stone": list(facts.stepping_stones),
    }


def facts_from_json(value: object) -> Facts:
    """Raises ValueError. Unknown keys are passed over, so that later releases can add some."""
    if _get(value, "format", int) != _FORMAT:
        raise ValueError("it has another format")
    published = _get(value, "published", dict)
    return Facts(
        repository=_get(value, "repository", str),
        serial=_get(value, "serial", int),
        published={key: _time(_get(published, key, str)) for key in published},
        recalls={_version(version): _recall(one) for version, one in _get(value, "recalls", dict).items()},
        stepping_stones=tuple(map(_version, _get(value, "stepping-stone", list))),
    )


def _get(parent: object, key: str, kind: type[_T]) -> _T:
    value = parent.get(key) if isinstance(parent, dict) else None
    if not isinstance(value, kind):
        raise ValueError(f"{key[:100]!r} is missing or of the wrong type")
    return value


def _time(text: str) -> datetime.datetime:
    if not re.fullmatch(r"[0-9-]{10}T[0-9:]{8}Z", text):
        raise ValueError(f"{text[:100]!r} is not a time in UTC")
    return datetime.datetime.fromisoformat(f"{text[:-1]}+00:00")


def _version(value: object) -> str:
    if not isinstance(value, str) or not is_valid_version(value):
        raise ValueError(f"{str(value)[:100]!r} is not a version")
    return value


def _recall(value: object) -> Recall:
    files = _get(value, "files", dict)
    for name, sha256 in files.items():
        if name_problem(name) or not (sha256 is None or _SHA256.fullmatch(_get(files, name, str))):
            raise ValueError(f"{name[:100]!r} is not a file name with a hash")
    return Recall(_get(value, "revoked", bool), _get(value, "serial", int), files)
