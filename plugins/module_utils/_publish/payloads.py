"""The payloads that a new manifest could list, which of them it must refuse, and which may go."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from .._errors import ErrorCode, FleetError
from .._formats.manifest import EXPIRY_PREFIX, name_problem
from .._formats.patterns import Pattern
from .._formats.releases.facts import Facts
from .._formats.versions import VersionKey, has_version
from .._system.machine import Machine
from .folder import Folder
from .options import PublishOptions
from .releases import (
    EMPTY_SHA256,
    Release,
    beyond_newest,
    find_releases,
    is_payload,
    mentions_version,
    seems_versioned,
    some_of,
    unmatched_patterns,
)


@dataclass(frozen=True)
class Payloads:
    """`hashes` has them all. Those `elsewhere` were published before, and this folder has never held them.

    `published` has the hash that each name had when it was last listed.
    """

    hashes: dict[str, str]
    elsewhere: frozenset[str]
    published: dict[str, str]

    def is_new(self, name: str) -> bool:
        return self.published.get(name) != self.hashes[name]


def read_payloads(machine: Machine, folder: Folder, facts: Facts, incoming: Mapping[str, str] | None) -> Payloads:
    """With `incoming`, those are the only new ones, and whatever else lies in the folder stays unlisted."""
    earlier = {name: sha256 for name, sha256 in folder.manifest.hashes.items() if is_payload(name)}
    earlier = {name: sha256 for name, sha256 in facts.withheld.items() if sha256 and is_payload(name)} | earlier
    arriving = {name: sha256 for name, sha256 in (incoming or {}).items() if is_payload(name)}
    if incoming is None:
        names = {*earlier, *_listable_names(machine, folder)}
    else:
        # If the manifest is lost, the record still knows what it listed.
        remembered = () if folder.manifest.hashes else folder.record.held & folder.record.published.keys()
        names = {*earlier, *remembered} - set(arriving)
    hashes = {name: folder.sha256(name) for name in sorted(names) if folder.has(name)} | arriving
    absent = [name for name in sorted(earlier) if name not in hashes and name not in folder.record.held]
    has_earlier = any(seems_versioned(name) and folder.has(name) and hashes[name] == earlier[name] for name in earlier)
    if absent and has_earlier and not folder.record.held:
        # With facts this may be a CI job's second attempt. Without, it is a folder that was kept by other means.
        is_workspace = bool(facts.repository)
        outcome = "stay in the manifest" if is_workspace else "leave the manifest"
        machine.warn(
            f"These files are not in {folder.path}, which has no record of them, and {outcome}: {some_of(absent)}"
        )
        absent = absent if is_workspace else []
    hashes.update((name, earlier[name]) for name in absent)
    return Payloads(hashes, frozenset(absent), folder.record.published | earlier)


def superseded(folder: Folder, payloads: Payloads, releases: Sequence[Release], options: PublishOptions) -> set[str]:
    """A part that is built again may have another name, as with a new UUID. Returns the names that it replaces."""
    history = {release.key: release for release in find_releases(payloads.published, options.patterns)}
    gone: set[str] = set()
    for release in releases:
        for pattern in set(release.parts.values()):
            names = [name for name, text in release.parts.items() if text == pattern]
            new = [name for name in names if name not in payloads.published]
            if has_version(options.replace, release.version):
                current = new or [name for name in names if name in folder.manifest.hashes] or names
                gone.update(set(names) - set(current))
            elif release.key in history:
                before = [name for name, text in history[release.key].parts.items() if text == pattern]
                for name in new if before else ():
                    if payloads.hashes[name] not in (payloads.published[old] for old in before):
                        raise _changed(f"{folder.path_of(name)} has other bytes than {before[0]}", release.version)
    return gone


def has_misspelt_pattern(
    machine: Machine, payloads: Payloads, releases: Sequence[Release], patterns: Sequence[Pattern]
) -> bool:
    """Then releases that lack that part would pass for whole, and `keep` could delete the last one that is."""
    unmatched = unmatched_patterns(releases, patterns)
    others = payloads.hashes.keys() - {name for release in releases for name in release.parts} if unmatched else ()
    meant = next((name for name in sorted(others) for one in releases if mentions_version(name, one.version)), None)
    if meant:
        machine.warn(f"keep deletes nothing, as no file matches {unmatched[0]} and no pattern matches {meant}")
    return bool(meant)


def beyond_keep(
    machine: Machine,
    folder: Folder,
    payloads: Payloads,
    releases: Sequence[Release],
    keep: int,
    *,
    revoked: Collection[VersionKey],
    stepping_stones: Sequence[str],
) -> set[str]:
    """The names that `keep` has no room for. A release that is too old when it comes stays until the next one does."""
    outdated, spared = [], {}
    for release, oldest_kept in beyond_newest(releases, keep, uncounted=revoked):
        is_new = any(map(payloads.is_new, release.parts))
        if is_new or folder.record.spared.get(release.version) == oldest_kept:
            spared[release.version] = oldest_kept
        elif release.key in revoked or not has_version(stepping_stones, release.version):
            outdated.append(release)
    if late := [version for version in spared if version not in folder.record.spared]:
        machine.warn(f"keep has no room for {some_of(late)}, which is new here, and will delete it at the next release")
    others = {version: oldest for version, oldest in folder.record.spared.items() if version not in spared}
    judged = {release.version for release in releases}
    folder.record.spared = {version: others[version] for version in others.keys() - judged} | spared

    # A symlink that stays must not lose the release behind it.
    going = {name for release in outdated for name in release.parts}
    staying = (folder.path_of(name) for name in payloads.hashes if name not in going)
    linked = {os.path.realpath(path) for path in staying if os.path.islink(path)}
    return {
        name
        for release in outdated
        if linked.isdisjoint(os.path.realpath(folder.path_of(part)) for part in release.parts)
        for name in release.parts
    }


def require_sound(
    folder: Folder, payloads: Payloads, names: Collection[str], releases: Sequence[Release], options: PublishOptions
) -> None:
    """Of the `names` to list, no part of a release may be empty or have changed. A README may."""
    versions = {name: release.version for release in releases for name in release.parts}
    for name in sorted(names):
        path, version, is_new = folder.path_of(name), versions.get(name), payloads.is_new(name)
        if not version and not (is_new and seems_versioned(name)):
            continue
        if payloads.hashes[name] == EMPTY_SHA256 and (version or not options.patterns or name in payloads.published):
            raise FleetError(
                ErrorCode.INVALID_PAYLOAD,
                f"{path} is empty, so no host could use it",
                hint="Upload it again, or delete it. A file that is meant to be empty must match none of patterns.",
            )
        if version:
            may_change = has_version(options.replace, version)
        else:
            may_change = any(mentions_version(name, one) or one == name for one in options.replace)
        if is_new and name in payloads.published and not may_change:
            raise _changed(f"{path} has other bytes than were published under that name", version)


def _changed(problem: str, version: str | None) -> FleetError:
    which = f'replace: ["{version}"]' if version else "its version in replace"
    return FleetError(
        ErrorCode.CHECKSUM_MISMATCH,
        f"{problem}, and hosts that have the earlier file would never fetch this one",
        hint=f"Publish it as a new version. If the change is on purpose, give {which}.",
    )


def _listable_names(machine: Machine, folder: Folder) -> list[str]:
    names = []
    for name in folder.names():
        if name.startswith(EXPIRY_PREFIX):
            machine.warn(f"{name} is left out of the manifest, as hosts would take it for the expiry. Use best_before")
        elif is_payload(name) and folder.has(name):
            if problem := name_problem(name) or (name != name.strip() and "starts or ends with a space"):
                machine.warn(f"{name!r} is left out of the manifest, as its name {problem}")
            else:
                names.append(name)
    return names
