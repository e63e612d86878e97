"""What a host's repositories offer it, and what their publishers say of each version."""

from __future__ import annotations

import calendar
import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from .._errors import FleetError
from .._formats.urls import printable_url
from .._formats.versions import compare_versions, has_version, sort_versions, version_key
from .._payload.repositories import Repositories
from .._system.machine import Machine
from .._sysupdate.definitions.catalog import selected_catalog
from .._sysupdate.options import Selection
from .._sysupdate.state.instance import State
from .._sysupdate.state.snapshot import Snapshot
from .._sysupdate.state.sources.interface import Source
from .change.builds import build_key
from .findings import Expiry, ExpiryKind, File, Releases
from .protocol import Request

# A plan needs the files of the few versions that a host may be given, and a repository may have thousands.
_MOST_DESCRIBED = 10


def read_offers(
    machine: Machine, selection: Selection, running: str | None, request: Request
) -> tuple[list[str], Releases]:
    with Repositories(machine, selection.sources.download) as downloader:
        snapshot = Snapshot(selected_catalog(machine, selection), downloader, selection)
        snapshot.require_readable()
        offered = sort_versions(one for one in snapshot.available().values() if not snapshot.installed.is_obsolete(one))
        lacking, releases = _lacking(snapshot, running), _releases(snapshot, downloader)
        if request.published_before is not None and not request.version:
            times = _publication_times(snapshot, [*_newer(offered, running), *lacking])
            releases = replace(
                releases,
                too_young=[one for one, time in times.items() if time and time > request.published_before],
                undated=[one for one, time in times.items() if not time and one not in lacking],
            )
            offered = [one for one in offered if one not in (*releases.too_young, *releases.undated)]
            lacking = {one: names for one, names in lacking.items() if one not in releases.too_young}
        older = [one for one in offered if compare_versions(one, running or "") < 0]
        ways_back = older[-_MOST_DESCRIBED:] if has_version(releases.revoked, running) else []
        ahead = _newer(offered, running)[-_MOST_DESCRIBED:]
        files = _files(snapshot, [*ahead, *ways_back, *releases.stepping_stones, request.version])
        return offered, replace(releases, lacking=lacking, files=files)


def read_briefly(machine: Machine, selection: Selection, running: str | None, version: str | None) -> Releases:
    """For work that needs no repository. One that is silent leaves the recalls that the host remembers."""
    with Repositories(machine, selection.sources.download) as downloader:
        snapshot = Snapshot(selected_catalog(machine, selection), downloader, selection)
        snapshot.recalls.ask_briefly(is_installed=True)
        releases = _releases(snapshot, downloader)
        with contextlib.suppress(FleetError, OSError):
            if version and snapshot.recalls.all_answered and not has_version([running], version):
                return replace(releases, files=_files(snapshot, [*releases.stepping_stones, version]))
        return releases


def expiries_of(downloader: Repositories) -> list[Expiry]:
    found = []
    for url, signed, key in downloader.manifests_read():
        if day := signed.manifest.best_before:
            found.append(Expiry(ExpiryKind.MANIFEST, printable_url(url), calendar.timegm(day.timetuple())))
        if key and math.isfinite(key[1]):
            found.append(Expiry(ExpiryKind.KEY, printable_url(url), int(key[1]), key[0]))
    return list(dict.fromkeys(found))


def _releases(snapshot: Snapshot, downloader: Repositories) -> Releases:
    recalls, pattern = snapshot.recalls, next(map(_pattern, _leading(snapshot)), "")
    return Releases(recalls.revoked(), recalls.stepping_stones(), pattern=pattern, expiries=expiries_of(downloader))


def _leading(snapshot: Snapshot) -> list[Source]:
    """The sources that say which releases there are. That of a feature may be ahead, or be numbered otherwise."""
    sources = snapshot.enabled_sources
    required = [source for source in sources if not source.transfer.is_optional]
    return [source for source in required if source.transfer.is_os_part] or required or sources


def _lacking(snapshot: Snapshot, running: str | None) -> dict[str, list[str]]:
    seen = {key: one.fields.version for source in _leading(snapshot) for key, one in source.instances.items()}
    versions = (one for one in _newer(sort_versions(seen.values()), running) if not snapshot.refusal(one))

    def absent(version: str) -> Iterator[str]:
        for target, source in zip(snapshot.installed.enabled, snapshot.enabled_sources):
            if version_key(version) not in source.instances and not target.find(version, State.INSTALLED):
                yield _pattern(source).replace("@v", version)

    found = [(version, names) for version in versions if (names := list(absent(version)))]
    return dict(found[-_MOST_DESCRIBED:])


def _publication_times(snapshot: Snapshot, versions: Sequence[str]) -> dict[str, float | None]:
    """That of a version's youngest part. None if a part has no time."""
    times: dict[str, list[float | None]] = {version: [] for version in versions}
    for source in snapshot.enabled_sources if versions else ():
        published = source.facts().published
        by_version = {version_key(name): time for name, time in published.items()}
        for version, found in times.items():
            if instance := source.instances.get(version_key(version)):
                time = published.get(instance.payload.name) or by_version.get(version_key(version))
                found.append(time.timestamp() if time else None)
    return {
        version: None if None in found else max(filter(None, found), default=None) for version, found in times.items()
    }


def _files(snapshot: Snapshot, versions: Sequence[str | None]) -> list[File]:
    return [
        File(version, found.payload.name, found.payload.sha256, build_key(source.transfer.source, version))
        for version in {version_key(one): one for one in versions if one}.values()
        for source in snapshot.enabled_sources
        if (found := source.instances.get(version_key(version)))
    ]


def _newer(versions: Sequence[str], running: str | None) -> list[str]:
    return [one for one in versions if compare_versions(one, running or "") > 0]


def _pattern(source: Source) -> str:
    return source.transfer.source.match_pattern[0].text
