"""The releases of a repository: which version each file belongs to, and which versions are whole."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import is_side_file, listed_side_files
from .._formats.manifest import EXPIRY_PREFIX, MANIFEST_NAME
from .._formats.patterns import Pattern, claim_rank
from .._formats.releases.facts import is_facts_file
from .._formats.versions import VersionKey, version_key

EMPTY_SHA256 = hashlib.sha256().hexdigest()

_COMPRESSION_SUFFIX = re.compile(r"\.(?:xz|gz|bz2|zst)$")
_NUMBER = re.compile(r"(?:^|[._-])v?[0-9]")
_ENDS_IN_WORD = re.compile(r"(?:^|[._+,-])[A-Za-z]+$")
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Release:
    """One version of one product. `parts` has the pattern of each name, and `missing` the patterns that lack a file.

    A `product` is the patterns that go together, because they share versions.
    """

    version: str
    product: frozenset[str]
    parts: Mapping[str, str]
    side_files: frozenset[str]
    missing: tuple[str, ...]

    @property
    def key(self) -> VersionKey:
        return version_key(self.version)

    @property
    def files(self) -> set[str]:
        return {*self.parts, *self.side_files}


def is_bookkeeping(name: str) -> bool:
    """Hidden files include uploads that rsync has not finished."""
    return name.startswith((".", MANIFEST_NAME, EXPIRY_PREFIX)) or "/." in name or is_facts_file(name)


def is_payload(name: str) -> bool:
    return not is_bookkeeping(name) and not is_side_file(name)


def seems_versioned(name: str) -> bool:
    """For a name that no pattern explains: os_2.raw does, and README or k3s_latest_x86-64.raw does not."""
    return bool(_NUMBER.search(re.sub("x86[-_]64", "", name)))


def mentions_version(name: str, version: str) -> bool:
    """For a name that no pattern explains: os_2.raw mentions 2, and os_1.2.raw does not."""
    alone = rf"(?<![A-Za-z0-9])(?<![0-9]\.)v?{re.escape(version)}(?![A-Za-z0-9]|\.[0-9]+\b)"
    return version in name and bool(re.search(alone, name))


def some_of(names: Iterable[str]) -> str:
    """For a message."""
    listed = list(names)
    more = f" and {len(listed) - _NAMES_SHOWN} more" if len(listed) > _NAMES_SHOWN else ""
    return ", ".join(listed[:_NAMES_SHOWN]) + more


def find_releases(hashes: Mapping[str, str], patterns: Sequence[Pattern]) -> list[Release]:
    """Oldest first. An empty file is a part, but does not make its release whole."""
    versions: dict[VersionKey, str] = {}
    parts: dict[VersionKey, dict[str, str]] = {}
    for name in sorted(filter(is_payload, hashes)):
        claims = [(fields.version, pattern.text) for pattern in patterns if (fields := pattern.match(name))]
        if claims:
            version, text = min(claims, key=lambda claim: claim_rank(claim[0]))
            versions.setdefault(version_key(version), version)
            parts.setdefault(version_key(version), {})[name] = text
    products = _products(patterns, (frozenset(owners.values()) for owners in parts.values()))
    releases = []
    for key, owners in sorted(parts.items()):
        product = products[next(iter(owners.values()))]
        filled = {_kind(text) for name, text in owners.items() if hashes[name] != EMPTY_SHA256}
        side_files = frozenset(side for name in owners for side in listed_side_files(hashes[name], hashes) or ())
        missing = tuple(sorted(text for text in product if _kind(text) not in filled))
        releases.append(Release(versions[key], product, owners, side_files, missing))
    return releases


def unmatched_patterns(releases: Sequence[Release], patterns: Sequence[Pattern]) -> list[str]:
    matched = {_kind(text) for release in releases for text in release.parts.values()}
    return [pattern.text for pattern in patterns if _kind(pattern.text) not in matched]


def require_patterns(patterns: Sequence[Pattern], option: str) -> None:
    if not patterns:
        raise FleetError(ErrorCode.INVALID_OPTION, f"{option} needs patterns, to tell which version a file is")


def beyond_newest(
    releases: Sequence[Release], count: int, *, uncounted: Container[VersionKey] = ()
) -> list[tuple[Release, str]]:
    """Those that are older than the `count` newest whole releases of their product, each with the oldest of those."""
    beyond = []
    for own in _by_product(releases):
        counted = _without_lookalikes([one for one in own if not one.missing and one.key not in uncounted])
        if len(counted) >= count:
            last = counted[-count]
            # A name such as os_latest.raw has no place in the order.
            older = (release for release in own if release.key < last.key and re.search("[0-9]", release.version))
            beyond += [(release, last.version) for release in older]
    return beyond


def unfinished(releases: Sequence[Release]) -> list[Release]:
    """Those that lack a part, and have no whole release after them."""
    found = []
    for own in _by_product(releases):
        last_whole = max((number for number, release in enumerate(own) if not release.missing), default=-1)
        found += own[last_whole + 1 :]
    return found


def _kind(pattern: str) -> str:
    """Patterns that differ only in their compression are forms of one part, and a release needs just one of them."""
    return _COMPRESSION_SUFFIX.sub("", pattern)


def _products(patterns: Sequence[Pattern], sharing: Iterable[frozenset[str]]) -> dict[str, frozenset[str]]:
    texts = [pattern.text for pattern in patterns]
    products = {text: frozenset(other for other in texts if _kind(other) == _kind(text)) for text in texts}
    for together in set(sharing):
        joined = frozenset(other for text in together for other in products[text])
        products.update(dict.fromkeys(joined, joined))
    return products


def _by_product(releases: Sequence[Release]) -> Iterable[list[Release]]:
    products: dict[frozenset[str], list[Release]] = {}
    for release in releases:
        products.setdefault(release.product, []).append(release)
    return products.values()


def _without_lookalikes(releases: list[Release]) -> list[Release]:
    """os_@v.raw reads os_3.verity.raw and os_3.old.raw as versions after 3. Those must not take the place of 3."""
    versions = {release.version for release in releases}

    def is_lookalike(release: Release) -> bool:
        version = release.version
        stems = (version[: cut.start()] for cut in re.finditer(r"(?<=[0-9])(?![0-9~])(?=.*[A-Za-z])", version))
        return bool(_ENDS_IN_WORD.search(version)) or (len(release.parts) == 1 and not versions.isdisjoint(stems))

    return [release for release in releases if not is_lookalike(release)] or releases
