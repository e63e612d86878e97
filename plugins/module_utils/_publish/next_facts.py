"""From a folder's release facts and what a run is asked to do, to the facts that it publishes."""

from __future__ import annotations

import datetime
import os
import re
import uuid
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from .._errors import ErrorCode, FleetError
from .._formats.manifest import MANIFEST_NAME
from .._formats.releases.facts import Facts, Recall, is_facts_file
from .._formats.versions import has_version, same_version, sort_versions, version_key
from .._system.machine import Machine
from .folder import Folder
from .options import PublishOptions
from .payloads import Payloads
from .releases import Release, find_releases, mentions_version, require_patterns, seems_versioned, some_of


def earlier_facts(machine: Machine, folder: Folder, options: PublishOptions) -> Facts | None:
    """None for a workspace that has the manifest alone. The facts then stay listed as they are."""
    if (facts := folder.facts()) is not None:
        return facts
    name = next(filter(is_facts_file, folder.manifest.hashes))
    problem = f"{folder.path_of(name)} is {'damaged' if folder.has(name) else 'missing'}"
    if options.revoke is not None and options.stepping_stones is not None:
        machine.warn(f"{problem}, so the release facts start anew, and every release counts as just published")
        return Facts()
    if folder.has(name) or name in folder.record.held or (options.revoke, options.stepping_stones) != (None, None):
        raise FleetError(
            ErrorCode.INVALID_MANIFEST,
            f"{problem}, and only that file says what is revoked",
            hint="Fetch it from the server or a mirror. To start anew, give both revoke and stepping_stones in full.",
        )
    machine.warn(
        f"{problem}, so it stays listed as it is. New releases get no time of publication, and are not checked against "
        "what is revoked. Fetch it along with the manifest"
    )
    return None


def next_serial(earlier: Facts, now: datetime.datetime) -> int:
    """It follows the clock, so that a repository that is made again from nothing is not taken for an old copy."""
    return max(earlier.serial + 1, int(now.timestamp()))


def next_recalls(
    machine: Machine,
    folder: Folder,
    earlier: Facts,
    payloads: Payloads,
    releases: Sequence[Release],
    options: PublishOptions,
    serial: int,
) -> dict[str, Recall]:
    wanted = earlier.revoked if options.revoke is None else options.revoke
    recalls = dict(earlier.recalls)
    for version in (version for version in earlier.revoked if not has_version(wanted, version)):
        machine.warn(f"The recall of version {version} is lifted, because revoke no longer names it")
        recalls[version] = Recall(False, serial)
    explained = {name for release in releases for name in release.parts}
    others = [name for name in payloads.hashes if name not in explained]
    for given in wanted:
        version = next((known for known in recalls if same_version(known, given)), given)
        before = recalls.get(version, Recall(False, serial))
        parts = {name for release in releases if release.key == version_key(version) for name in release.parts}
        mentioning = {name for name in others if mentions_version(name, version)}
        if not before.revoked:
            require_patterns(options.patterns, "revoke")
        names = {*before.files, *parts, *(() if options.patterns else mentioning)}
        if options.revoke is None or not options.patterns:
            # What the recall left listed is of another product.
            names = {name for name in names if name in before.files or name not in folder.manifest.hashes}
        # systemd 257 would take os_3.raw.sig for os_3.raw.
        names.update(name for name in others if any(name[: dot.start()] in names for dot in re.finditer(r"\.", name)))
        if not before.revoked:
            # Hosts tell by the names whether a recall is about them, also when the files are long gone.
            history = find_releases(payloads.published, options.patterns)
            names.update(name for release in history if release.key == version_key(version) for name in release.parts)
            _judge_new_recall(machine, folder, version, names, sorted(mentioning - names))
        files = {name: payloads.published.get(name) if name in payloads.hashes else None for name in sorted(names)}
        if not before.revoked or files != before.files:
            recalls[version] = Recall(True, serial, files)
    return recalls


def without_files(recalls: Mapping[str, Recall], gone: Collection[str], serial: int) -> dict[str, Recall]:
    """A file that is deleted loses its hash, so that lifting the recall does not list it again."""
    return {
        version: Recall(True, serial, {name: None if name in gone else sha256 for name, sha256 in one.files.items()})
        if any(name in gone for name in one.files)
        else one
        for version, one in recalls.items()
    }


def next_stepping_stones(
    machine: Machine,
    earlier: Facts,
    wanted: Sequence[str],
    payloads: Payloads,
    releases: Sequence[Release],
    revoked: Sequence[str],
) -> tuple[str, ...]:
    by_key = {release.key: release for release in releases}
    for version in (version for version in wanted if not has_version(revoked, version)):
        release = by_key.get(version_key(version))
        if release and release.missing:
            problem = f"the stepping stone {version} has no file that matches {release.missing[0]}"
        elif not release and not any(mentions_version(name, version) for name in payloads.hashes):
            problem = f"the stepping stone {version} is not in the repository"
        else:
            continue
        if not has_version(earlier.stepping_stones, version):
            raise FleetError(ErrorCode.VERSION_UNAVAILABLE, problem, hint="Hosts could not get past it.")
        machine.warn(f"Hosts may not get past it: {problem}")
    return tuple(sort_versions({version_key(version): version for version in wanted}.values()))


def next_times(
    folder: Folder,
    earlier: Facts,
    payloads: Payloads,
    listed: Collection[str],
    staying: Collection[str],
    options: PublishOptions,
    now: datetime.datetime,
) -> dict[str, datetime.datetime]:
    """A release counts from the day that hosts could first get all of the bytes that it has now."""
    manifest = folder.path_of(MANIFEST_NAME)
    # What is listed without a time was there when the manifest was last written, at the latest.
    written = int(os.path.getmtime(manifest)) if os.path.exists(manifest) else now.timestamp()
    latest = min(now, datetime.datetime.fromtimestamp(written, datetime.timezone.utc))
    times = dict(earlier.published)
    unexplained = set(listed)
    for release in find_releases({name: payloads.hashes[name] for name in listed}, options.patterns):
        unexplained.difference_update(release.parts)
        known = [times.pop(key) for key in (release.version, *release.parts) if key in times]
        times[release.version] = now if any(map(payloads.is_new, release.parts)) else max(known, default=latest)
    for name in filter(seems_versioned, unexplained):
        if payloads.is_new(name) or not earlier.repository:
            times[name] = now if payloads.is_new(name) else latest
    gone = {name: "" for name in (*folder.manifest.hashes, *earlier.withheld) if name not in staying}
    left = {release.version for release in find_releases(dict.fromkeys(staying, ""), options.patterns)} if gone else ()
    ended = {release.version for release in find_releases(gone, options.patterns) if release.version not in left}
    return {key: time for key, time in times.items() if key not in gone and key not in ended}


def numbered(facts: Facts, earlier: Facts, serial: int) -> Facts:
    """`facts` are a changed copy of `earlier`, or an equal one."""
    if facts == earlier:
        return earlier
    return replace(facts, repository=earlier.repository or str(uuid.uuid4()), serial=serial)


def _judge_new_recall(machine: Machine, folder: Folder, version: str, names: set[str], unmatched: list[str]) -> None:
    if unmatched and not names:
        raise FleetError(
            ErrorCode.INVALID_OPTION,
            f"revoke names {version}, and none of patterns matches {some_of(unmatched)}",
            hint="Give a pattern for each part, or stock systemd would still install that version.",
        )
    if unmatched:
        machine.warn(
            f"Version {version} is revoked, but these match none of patterns and stay listed: {some_of(unmatched)}"
        )
    elif not names:
        machine.warn(f"Version {version} is revoked, although {folder.path} knows no file of it. Is it spelt right?")
