"""What the publisher's recalls and stepping stones mean for the hosts of one image and channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ....module_utils._formats.versions import compare_versions, has_version, newest_version, sort_versions
from .surveyed import Surveyed


def with_release_facts(group: Sequence[Surveyed]) -> list[Surveyed]:
    """What one host has heard holds for all, since another's mirror may be behind."""
    revoked = sort_versions({version for host in group for version in host.survey.releases.revoked})
    stones = {version for host in group for version in host.survey.releases.stepping_stones}

    def sound(versions: Sequence[str]) -> list[str]:
        return [one for one in versions if not has_version(revoked, one)]

    def informed(host: Surveyed) -> Surveyed:
        survey = replace(
            host.survey,
            offered=None if host.survey.offered is None else sound(host.survey.offered),
            obtainable=sound(host.survey.obtainable),
            releases=replace(host.survey.releases, revoked=revoked),
        )
        via = tuple(sort_versions({*host.wishes.via, *stones}))
        return replace(host, survey=survey, wishes=replace(host.wishes, via=via))

    return list(map(informed, group) if revoked or stones else group)


def way_off(host: Surveyed, version: str | None) -> str | None:
    """For a host on a revoked version: the group's `version` if it can take that, and else its newest older one.

    With neither, it goes ahead of a group that another host holds back.
    """
    good = [one for one in (*host.choices, *host.survey.whole) if host.is_sound(one) and host.may_try(one)]
    if has_version(good, version):
        return version
    older = (one for one in good if compare_versions(one, host.running or "") < 0)
    return newest_version(older) or newest_version(one for one in good if has_version(host.choices, one))


def recall_warnings(host: Surveyed) -> list[str]:
    running, components = host.survey.position.running, host.survey.components
    found = [
        f"its component {name} {one.current} is revoked; roll that component out to move it"
        for name, one in components.items()
        if has_version(one.releases.revoked, one.current)
    ]
    if running and host.is_sound(running.version) and not host.is_sound(running.next_version):
        found.append(f"it was about to boot {running.next_version}, which is revoked")
    return found
