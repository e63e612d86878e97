"""Copies chosen versions of a repository. The manifest and its signatures stay exactly as the vendor made them."""

from __future__ import annotations

import fnmatch
import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import is_side_file, listed_side_files
from .._formats.manifest import MANIFEST_NAME
from .._formats.patterns import Pattern, parse_pattern
from .._formats.releases.facts import Facts
from .._formats.text import closest
from .._formats.urls import printable_url
from .._formats.versions import has_version, sort_versions, version_key
from .._payload.downloader import Downloader
from .._payload.manifests import SignedManifest
from .._payload.options import DownloadOptions
from .._system.machine import Machine
from .._system.openpgp.keyring import load_keyring
from .._values import typed
from .copying import copy_file, read_source, require_no_doubt, with_names_in_doubt
from .folder import Folder, open_folder
from .options import count_from, versions_from
from .releases import (
    Release,
    beyond_newest,
    find_releases,
    is_bookkeeping,
    is_payload,
    require_patterns,
    seems_versioned,
    some_of,
    unfinished,
)
from .secret_keys import refuse_secret_keys
from .signing import is_vouched_for


@dataclass(frozen=True)
class MirrorOptions:
    url: str = field(repr=False)
    path: str
    verify: bool
    patterns: list[Pattern]
    versions: list[str]
    include: list[str]
    exclude: list[str]
    prune: bool
    lock_timeout: int
    download: DownloadOptions
    newest: int | None = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> MirrorOptions:
        refuse_secret_keys(params)
        patterns = [parse_pattern(text) for text in params["patterns"]]
        versions = versions_from(params, "versions")
        if versions:
            require_patterns(patterns, "versions")
        newest, download = count_from(params, "newest", patterns), DownloadOptions.from_params(params)
        return typed(cls, params, patterns=patterns, versions=versions, newest=newest, download=download)


@dataclass(frozen=True)
class Mirrored:
    changed: bool
    files: list[str]
    fetched: list[str]
    removed: list[str]
    revoked: list[str]
    bytes_downloaded: int
    diff: dict[str, str]


def mirror(machine: Machine, options: MirrorOptions, *, check_mode: bool) -> Mirrored:
    with Downloader(machine, options.download) as downloader:
        if not check_mode and not os.path.exists(options.path):
            # The lock needs the folder, which a refusal should not leave behind.
            _choose(machine, read_source(downloader, options.url, options.patterns, verify=options.verify), options)
        with open_folder(options.path, lock_timeout=options.lock_timeout, check_mode=check_mode) as folder:
            # Read under the lock, or a run that had to wait would put an older manifest back.
            signed = read_source(downloader, options.url, options.patterns, verify=options.verify)
            hashes, earlier = signed.manifest.hashes, folder.manifest.hashes
            chosen = _choose(machine, signed, options)
            _require_mirror(machine, folder, signed, options)
            _require_no_step_back(folder, signed, printable_url(options.url))

            known = {*folder.record.held, *earlier, *hashes}
            present = {name for name in known if not is_bookkeeping(name) and folder.has(name)}
            # A file that was not chosen goes too if the new manifest gives it another hash.
            stale = {name for name in present if name in hashes and folder.sha256(name) != hashes[name]}
            fetched = chosen - (present - stale)
            removed = (present if options.prune else stale) - chosen
            is_current = folder.has_manifest(signed.files)
            if not check_mode:
                manifests = [folder.read(MANIFEST_NAME) or b"", signed.files[MANIFEST_NAME]]
                folder.record.mirrored = [hashlib.sha256(manifest).hexdigest() for manifest in manifests]
                own = {*hashes, *signed.facts.withheld}
                folder.record.held, folder.record.published = {*present, *earlier, *own}, {}
                left_out = _copy_all(machine, downloader, folder, options.url, {name: hashes[name] for name in fetched})
                chosen, fetched, removed = chosen - left_out, fetched - left_out, removed | (stale & left_out)
                folder.commit(None if is_current else signed.files)
                folder.remove(removed)
                folder.record.held = (present - removed) | own
                folder.record.mirrored[0] = folder.record.mirrored[1]
        before = [f"{name} (outdated)" if name in stale else name for name in present]
        return Mirrored(
            changed=bool(fetched or removed) or not is_current,
            files=sorted(chosen),
            fetched=sorted(fetched),
            removed=sorted(removed),
            revoked=signed.facts.revoked,
            bytes_downloaded=downloader.bytes_downloaded,
            diff={
                "before": _summary(before, len(earlier)),
                "after": _summary(list((present | chosen) - removed), len(hashes)),
            },
        )


def _choose(machine: Machine, signed: SignedManifest, options: MirrorOptions) -> set[str]:
    def passes(name: str) -> bool:
        is_included = any(fnmatch.fnmatchcase(name, glob) for glob in options.include or ["*"])
        return is_included and not any(fnmatch.fnmatchcase(name, glob) for glob in options.exclude)

    hashes, withheld = with_names_in_doubt(signed.manifest), signed.facts.withheld
    passing = {name: hashes[name] for name in hashes if is_payload(name) and passes(name) and name not in withheld}
    names = set(passing)
    if options.patterns:
        releases = _choose_releases(machine, find_releases(passing, options.patterns), signed.facts, options)
        names = {name for release in releases for name in release.parts}
    # A recall must get across even if it has taken all that was wanted.
    recalled = {name: "" for name in withheld if passes(name)}
    was_recalled = find_releases(recalled, options.patterns) if options.patterns else recalled
    if not names and not was_recalled and (options.patterns or options.include or options.exclude):
        url = printable_url(options.url)
        raise FleetError(ErrorCode.INVALID_OPTION, f"the filters choose none of the {len(hashes)} files of {url}")
    require_no_doubt(signed.manifest, names)
    side_files = {side for name in names for side in listed_side_files(hashes[name], signed.manifest.hashes) or ()}
    return names | side_files if options.download.delta else names


def _choose_releases(machine: Machine, releases: list[Release], facts: Facts, options: MirrorOptions) -> list[Release]:
    url, offered = printable_url(options.url), [release.version for release in releases]
    for version in (version for version in options.versions if not has_version(offered, version)):
        if not has_version(facts.revoked, version):
            similar = closest(version, offered)
            raise FleetError(
                ErrorCode.VERSION_UNAVAILABLE,
                f"{url} has no file of version {version} that matches the patterns",
                hint=f"It has {', '.join(similar)}." if similar else "",
            )
        machine.warn(f"Version {version} is revoked in {url}, so it is not copied")
    if not options.versions and options.newest is None:
        return releases
    wanted = set(map(version_key, options.versions))
    if options.newest is not None:
        older = {release.key for release, _last in beyond_newest(releases, options.newest)}
        wanted.update(release.key for release in releases if not release.missing and release.key not in older)
        if passed_over := [release for release in unfinished(releases) if release.key not in wanted]:
            lacks = some_of(f"{release.version} lacks {release.missing[0]}" for release in passed_over)
            machine.warn(f"newest counts only whole releases, so these are not copied from {url}: {lacks}")
    # A host cannot get to a version without the stepping stones before it.
    newest = {release.product: release.key for release in releases if release.key in wanted}
    stones = set(map(version_key, facts.stepping_stones))
    return [
        release
        for release in releases
        if release.key in wanted or (release.key in stones and release.key < newest.get(release.product, ()))
    ]


def _require_mirror(machine: Machine, folder: Folder, signed: SignedManifest, options: MirrorOptions) -> None:
    content = folder.read(MANIFEST_NAME) or b""
    if not folder.manifest.hashes or hashlib.sha256(content).hexdigest() in folder.record.mirrored:
        return
    url = printable_url(options.url)
    problem = f"is a published repository of its own, and no mirror of {url}"
    if not folder.record.published:
        if content == signed.files[MANIFEST_NAME]:
            return
        keyring = load_keyring(machine.root, options.download.keyring) if options.verify else None
        is_signed_by_vendor = keyring is None or is_vouched_for(machine, folder, content, keyring)
        if is_signed_by_vendor and _could_be_earlier_state(folder, signed):
            return
        problem = f"seems to be a repository of its own, as its manifest does not look like an earlier one of {url}"
    raise FleetError(
        ErrorCode.INVALID_TARGET,
        f"{folder.path} {problem}",
        hint=f"Mirror into another folder, or use sysupdate_promote. To overwrite it, delete its {MANIFEST_NAME}.",
    )


def _could_be_earlier_state(folder: Folder, signed: SignedManifest) -> bool:
    """For a folder with no record of who made it: it has the source's products, and no other or newer build of any."""
    if (facts := folder.facts()) and facts.repository:
        return facts.repository == signed.facts.repository
    ours, theirs = (
        {name: sha256 for name, sha256 in hashes.items() if is_payload(name) and seems_versioned(name)}
        for hashes in (folder.manifest.hashes, signed.facts.withheld | signed.manifest.hashes)
    )
    newest = {_stem(name): version_key(name) for name in sort_versions(theirs)}
    shared = [name for name in ours if _stem(name) in newest]
    return bool(shared or not ours) and all(
        theirs.get(name) in (None, ours[name]) and version_key(name) <= newest[_stem(name)] for name in shared
    )


def _stem(name: str) -> str:
    return re.split("[0-9]", name)[0]


def _require_no_step_back(folder: Folder, signed: SignedManifest, url: str) -> None:
    """A source that is behind must not undo a recall that has got here."""
    ours, theirs = (folder.facts() if folder.manifest.hashes else None) or Facts(), signed.facts
    is_behind = ours.repository == theirs.repository and theirs.serial < ours.serial
    if is_behind or (not theirs.repository and any(name in signed.manifest.hashes for name in ours.withheld)):
        revoked = f", where {some_of(ours.revoked)} is revoked" if ours.revoked else ""
        raise FleetError(
            ErrorCode.INVALID_MANIFEST,
            f"{url} is older than the copy in {folder.path}{revoked}",
            hint=f"Bring the source up to date. To go back on purpose, delete the copy's {MANIFEST_NAME}.",
        )


def _copy_all(machine: Machine, downloader: Downloader, folder: Folder, url: str, hashes: dict[str, str]) -> set[str]:
    """Returns the side files that could not be had. Hosts can do without those."""
    left_out = set()
    for name in sorted(hashes, key=lambda name: (is_side_file(name), name)):
        try:
            copy_file(downloader, folder, url, name, hashes[name])
        except FleetError as error:
            if not (error.code in (ErrorCode.DOWNLOAD_FAILED, ErrorCode.CHECKSUM_MISMATCH) and is_side_file(name)):
                # What has arrived need not be fetched again.
                folder.commit()
                raise
            machine.warn(f"A side file is left out, so hosts will fetch its payload whole: {error.message}")
            left_out.add(name)
    return left_out


def _summary(names: list[str], listed: int) -> str:
    return "".join(f"{line}\n" for line in [f"SHA256SUMS with {listed} files", *sorted(names)])
