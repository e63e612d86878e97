"""Brings one release from one repository into another: the mirror's copying, and then the publisher's signing."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import is_side_file
from .._formats.releases.facts import Facts
from .._formats.text import closest
from .._formats.urls import printable_url
from .._formats.versions import has_version, version_key
from .._payload.downloader import Downloader
from .._payload.manifests import SignedManifest
from .._payload.options import DownloadOptions
from .._system.machine import Machine
from .._system.openpgp.signing_key import open_signing_key
from .copying import copy_file, read_source, require_no_doubt, with_names_in_doubt
from .folder import PUBLIC_MODE, Folder, open_folder
from .options import PublishOptions, version_from
from .publish import Incoming, Publisher
from .releases import Release, find_releases, require_patterns, some_of, unmatched_patterns
from .secret_keys import refuse_secret_keys


@dataclass(frozen=True)
class PromoteOptions:
    src: str = field(repr=False)
    version: str
    destination: PublishOptions
    download: DownloadOptions

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> PromoteOptions:
        refuse_secret_keys(params)
        # The keyring vouches for the source, and not for what the destination has listed before.
        destination = PublishOptions.from_params({**params, "keyring": None})
        require_patterns(destination.patterns, "version")
        if destination.key.signing_key is None and destination.key.secret_key is None:
            raise FleetError(ErrorCode.INVALID_OPTION, "a promotion is signed, so it needs signing_key or secret_key")
        src = params["src"]
        src = src if "://" in src else "file://" + quote(os.fsencode(os.path.abspath(os.path.expanduser(src))))
        return cls(src, version_from(params["version"], "version"), destination, DownloadOptions.from_params(params))

    @property
    def local_source(self) -> str | None:
        parts = urlsplit(self.src) if self.src.startswith("file://") else None
        return os.path.realpath(unquote(parts.path, errors="surrogateescape")) if parts else None

    @property
    def shown_source(self) -> str:
        return self.local_source or printable_url(self.src)


@dataclass(frozen=True)
class Promoted:
    changed: bool
    version: str
    files: list[str]
    fetched: list[str]
    removed: list[str]
    bytes_downloaded: int
    best_before: str | None
    fingerprint: str | None
    public_key: str | None
    diff: dict[str, str]


def promote(machine: Machine, options: PromoteOptions, *, check_mode: bool) -> Promoted:
    destination = options.destination
    if options.local_source == os.path.realpath(destination.path):
        raise FleetError(ErrorCode.INVALID_OPTION, f"src and path are the same folder, {destination.path}")
    with open_signing_key(machine, destination.key) as key, Downloader(machine, options.download) as downloader:
        if not check_mode and not os.path.exists(destination.path):
            # The lock needs the folder, which a refusal should not leave behind.
            _find_release(read_source(downloader, options.src, destination.patterns, verify=True), options)
        with open_folder(destination.path, lock_timeout=destination.lock_timeout, check_mode=check_mode) as folder:
            source = read_source(downloader, options.src, destination.patterns, verify=True)
            release = _find_release(source, options)
            publisher = Publisher(machine, folder, destination, key, check_mode=check_mode)
            _require_not_revoked(publisher.earlier, release.version, folder.path)
            names = release.files if options.download.delta else set(release.parts)
            hashes = {name: source.manifest.hashes[name] for name in sorted(names)}
            fetched = [name for name in hashes if not folder.has(name) or folder.sha256(name) != hashes[name]]
            _require_no_loss(folder, fetched, release, destination)
            _warn_of_differences(machine, folder, source, release, options)

            def stage() -> None:
                for name in fetched:
                    copy_file(downloader, folder, options.src, name, hashes[name], _mode(options.local_source, name))

            is_stone = has_version(source.facts.stepping_stones, release.version)
            published = publisher.publish(Incoming(hashes, [release.version] if is_stone else [], stage))
        return Promoted(
            changed=published.changed or bool(fetched),
            version=release.version,
            files=list(hashes),
            fetched=fetched,
            removed=published.removed,
            bytes_downloaded=downloader.bytes_downloaded,
            best_before=published.best_before,
            fingerprint=published.fingerprint,
            public_key=published.public_key,
            diff=published.diff,
        )


def _find_release(source: SignedManifest, options: PromoteOptions) -> Release:
    version, patterns, place = options.version, options.destination.patterns, options.shown_source
    _require_not_revoked(source.facts, version, place)
    # The files of revoked releases still show which patterns go together.
    releases = find_releases(dict.fromkeys(source.facts.withheld, "") | with_names_in_doubt(source.manifest), patterns)
    release = next((release for release in releases if release.key == version_key(version)), None)
    if not release:
        similar = closest(version, (release.version for release in releases))
        raise FleetError(
            ErrorCode.VERSION_UNAVAILABLE,
            f"{place} has no file of version {version} that matches the patterns",
            hint=f"It has {', '.join(similar)}." if similar else "",
        )
    if missing := [*release.missing, *unmatched_patterns(releases, patterns)]:
        raise FleetError(
            ErrorCode.VERSION_UNAVAILABLE,
            f"version {version} is not whole in {place}: the file for {some_of(missing)} is missing or empty",
            hint="Publish the missing part there first.",
        )
    require_no_doubt(source.manifest, release.files)
    return release


def _require_not_revoked(facts: Facts, version: str, place: str) -> None:
    if has_version(facts.revoked, version):
        raise FleetError(
            ErrorCode.VERSION_REVOKED,
            f"version {version} is revoked in {place}",
            hint="Promote another one, or first lift the recall there with sysupdate_publish.",
        )


def _require_no_loss(folder: Folder, fetched: list[str], release: Release, options: PublishOptions) -> None:
    """A damaged copy of a published file may be overwritten, but not somebody's upload."""
    for name in fetched:
        is_upload = folder.has(name) and not is_side_file(name) and name not in folder.manifest.hashes
        if is_upload and not has_version(options.replace, release.version):
            raise FleetError(
                ErrorCode.INVALID_TARGET,
                f"{folder.path_of(name)} is there already, with other bytes, and is not published",
                hint=f'Move it away, or give replace: ["{release.version}"].',
            )


def _warn_of_differences(
    machine: Machine, folder: Folder, source: SignedManifest, release: Release, options: PromoteOptions
) -> None:
    listed = find_releases(folder.manifest.hashes, options.destination.patterns)
    here, place = [one.version for one in listed], options.shown_source
    if recalled := [version for version in source.facts.revoked if has_version(here, version)]:
        machine.warn(f"{folder.path} still offers {some_of(recalled)}, which is revoked in {place}. Revoke it here too")
    lowest = min((one.key for one in listed), default=release.key)
    stones = [one for one in source.facts.stepping_stones if lowest < version_key(one) < release.key]
    if skipped := [one for one in stones if not has_version([*here, *source.facts.revoked], one)]:
        machine.warn(f"{folder.path} lacks {some_of(skipped)}, which is a stepping stone in {place}. Promote that too")


def _mode(local_source: str | None, name: str) -> int:
    """A copy is no more open than its source."""
    path = os.path.join(local_source, name) if local_source else ""
    return PUBLIC_MODE if not os.path.isfile(path) or os.stat(path).st_mode & 0o004 else 0o600
