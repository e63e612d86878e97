"""What is held, and why. Every removal asks here. Pure."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from ..._formats.boot.entries import EntryStatus
from ..._formats.versions import VersionKey, has_version, newest_version, version_key
from ..._system.boot.interface import Boot
from ..._system.boot.menu import BootMenu
from ..._system.rollout_record import Standing
from ..options import Rules
from .instance import Instance, State
from .targets.interface import Target

_Part = tuple[Target, Instance]


class Holds:
    """`versions` are held with all their parts, each for the reason given."""

    def __init__(self, targets: Sequence[Target], versions: Mapping[VersionKey, str], rules: Rules) -> None:
        self._versions, self._rules = dict(versions), rules
        self._positions = {target.transfer.name: position for position, target in enumerate(targets)}
        self._sharers: dict[tuple[str, int], list[Target]] = {}
        self._entries: dict[VersionKey, list[_Part]] = {}
        # An extension's verity data and signature lie beside it, and come from transfers of their own.
        self._beside: dict[tuple[str, VersionKey], str] = {}
        for target in (target for target in targets if target.transfer.enabled):
            transfer = target.transfer
            for instance in target.instances:
                key = version_key(instance.version)
                self._sharers.setdefault(instance.key, []).append(target)
                if instance.used_by and instance.version and not transfer.is_optional:
                    self._versions.setdefault(key, f"of one version with {instance.name}, which is in use")
                if instance.state is not State.INSTALLED:
                    continue
                if transfer.is_boot_entry:
                    self._entries.setdefault(key, []).append((target, instance))
                if service := self._service(target, instance):
                    reason = f"of one version with {instance.name}, which is {service}"
                    self._beside.setdefault((target.location, key), reason)

    def reason(self, target: Target, instance: Instance) -> str | None:
        """Why the instance must stay, in words that follow "it is", or None if it may go."""
        return next(filter(None, self._reasons(target, instance)), None)

    def entries_backed_by(self, target: Target, instance: Instance) -> list[_Part]:
        """The boot entries that would start nothing without it."""
        if target.transfer.is_optional or instance.state is not State.INSTALLED:
            return []
        position = self._positions[target.transfer.name]
        entries = self._entries.get(version_key(instance.version), ())
        return [(later, entry) for later, entry in entries if self._positions[later.transfer.name] > position]

    def _reasons(self, target: Target, instance: Instance) -> Iterator[str | None]:
        yield from self._own_reasons(target, instance)
        for later, entry in self.entries_backed_by(target, instance):
            for reason in self._own_reasons(later, entry):
                yield reason and f"needed by {entry.name}, which is {reason}"

    def _own_reasons(self, target: Target, instance: Instance) -> Iterator[str | None]:
        transfer, key = target.transfer, version_key(instance.version)
        yield instance.used_by and f"in use: {instance.used_by}"
        yield self._service(target, instance)
        if instance.state not in (State.INSTALLED, State.PENDING):
            return
        yield instance.shared_with and f"also claimed by {instance.shared_with}"
        if transfer.undefined_feature:
            yield f"installed by {transfer.name}, whose feature {transfer.undefined_feature} has no file"
        if transfer.enabled and instance.state is State.INSTALLED:
            yield self._versions.get(key)
            yield self._beside.get((target.location, key))
        for guardian in (target, *self._sharers.get(instance.key, ())):
            if has_version(guardian.transfer.protect_version, instance.version):
                yield f"named by ProtectVersion= in {guardian.transfer.name}"

    def _service(self, target: Target, instance: Instance) -> str | None:
        if instance.links:
            return f"linked from {', '.join(instance.links)}"
        return f"in use: {instance.merged}" if instance.merged and not self._leaves_merge(target, instance) else None

    def _leaves_merge(self, target: Target, instance: Instance) -> bool:
        """Whether it may lose its name while it is merged. Its data then stays until the next refresh.

        Whatever lies right in a search directory is merged anew by every refresh, so to wait for one would hold it
        for ever.
        """
        if instance.state is State.LEFTOVER:
            return False
        if target.transfer.is_off:
            return self._rules.unmerges or target.is_search_directory or not target.holds_trees
        newest = [one for one in target.having(State.INSTALLED) if one.merged][-1:]
        return self._rules.takes_back or (target.is_search_directory and instance not in newest)


def held_versions(
    booted: str | None, whole: Sequence[str], menu: BootMenu | None, boot: Boot | None, standing: Standing, rules: Rules
) -> dict[VersionKey, str]:
    """The version that runs, those of a trial, and those that the boot loader's environment names."""
    held = {}
    if boot and boot.next and not rules.in_rollout:
        held[boot.next] = "what the boot loader starts next (see sysupdate_boot)"
    if boot and boot.default:
        held[boot.default] = "the boot loader's default (see sysupdate_boot)"
    if fallback := _counted_fallback(booted, whole, menu):
        held[fallback] = f"the fallback of {booted}, whose boot is not yet marked good (see sysupdate_boot)"
    tried, fallback = standing.on_trial, standing.fallback
    has_moved_on = has_version(whole, booted) and not has_version((tried, fallback), booted)
    if tried and not has_moved_on and not rules.takes_back:
        if fallback:
            held[fallback] = f"the fallback of {tried}, whose trial a rollout has yet to finish"
        if not rules.in_rollout:
            held[tried] = "on trial in a rollout that has yet to finish"
    if booted:
        held[booted] = "the booted version"
    return {version_key(version): reason for version, reason in held.items()}


def _counted_fallback(booted: str | None, whole: Sequence[str], menu: BootMenu | None) -> str | None:
    """While the boot loader counts the tries of the running version, the newest one that has been marked good."""
    if not menu or not any(entry.name.tries_done for entry in menu.entries_of(booted)):
        return None
    good = (entry.installed_as for entry in menu.entries if entry.name.status is EntryStatus.GOOD)
    return newest_version(one for one in good if one and has_version(whole, one) and not has_version([booted], one))
