"""Makes a folder of payloads a signed repository."""

from __future__ import annotations

import datetime
import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from .._errors import ErrorCode, FleetError
from .._formats.delta_index import is_side_file
from .._formats.manifest import MANIFEST_NAME, MAX_MANIFEST_LINES, format_manifest
from .._formats.releases.facts import MAX_FACTS_SIZE, Facts, facts_name, format_facts, is_facts_file
from .._formats.versions import version_key
from .._system.machine import Machine
from .._system.openpgp.signing_key import SigningKey, open_signing_key
from .folder import Folder, open_folder
from .next_facts import (
    earlier_facts,
    next_recalls,
    next_serial,
    next_stepping_stones,
    next_times,
    numbered,
    without_files,
)
from .options import PublishOptions
from .payloads import Payloads, beyond_keep, has_misspelt_pattern, read_payloads, require_sound, superseded
from .releases import Release, find_releases, some_of, unfinished, unmatched_patterns
from .secret_keys import require_no_secret_key
from .side_files import align_access, plan_side_files, stage_side_files
from .signing import Signer
from .stock_systemd import objections


@dataclass(frozen=True)
class Incoming:
    """A release that is promoted, with the hashes of its parts and side files. `stage` copies them to the folder."""

    hashes: Mapping[str, str]
    stepping_stones: Sequence[str]
    stage: Callable[[], None]


@dataclass(frozen=True)
class Published:
    changed: bool
    files: list[str]
    hashed: list[str]
    removed: list[str]
    revoked: list[str]
    stepping_stones: list[str]
    best_before: str | None
    fingerprint: str | None
    public_key: str | None
    diff: dict[str, str]


@dataclass(frozen=True)
class _Plan:
    """`listed` are the payloads of the new manifest, and `doomed` those that go for good."""

    payloads: Payloads
    listed: dict[str, str]
    doomed: set[str]
    facts: Facts


def publish(machine: Machine, options: PublishOptions, *, check_mode: bool) -> Published:
    if not os.path.isdir(options.path):
        raise FleetError(ErrorCode.INVALID_OPTION, f"path {options.path} is not a directory")
    with (
        open_signing_key(machine, options.key) as key,
        open_folder(options.path, lock_timeout=options.lock_timeout, check_mode=check_mode) as folder,
    ):
        return Publisher(machine, folder, options, key, check_mode=check_mode).publish()


class Publisher:
    def __init__(
        self, machine: Machine, folder: Folder, options: PublishOptions, key: SigningKey | None, *, check_mode: bool
    ) -> None:
        self._machine, self._folder, self._options, self._key = machine, folder, options, key
        self._check_mode = check_mode
        self._signer = Signer(machine, folder, key, options.keyring)
        self._signer.finish_killed_run(check_mode=check_mode)
        require_no_secret_key(folder)
        facts = earlier_facts(machine, folder, options)
        self._has_facts = facts is not None
        self.earlier = facts or Facts()

    def publish(self, incoming: Incoming | None = None) -> Published:
        folder, options, key = self._folder, self._options, self._key
        plan = self._plan(incoming)
        makes = options.delta and not incoming
        side_files = plan_side_files(
            folder, plan.listed, plan.payloads.elsewhere, keeps=options.delta or bool(incoming), makes=makes
        )
        facts_files = self._facts_files(plan.facts)
        hashes = {**plan.listed, **side_files.kept, **(incoming.hashes if incoming else {})}
        hashes.update((name, hashlib.sha256(content).hexdigest()) for name, content in facts_files.items())
        if not self._has_facts:
            hashes.update((name, sha256) for name, sha256 in folder.manifest.hashes.items() if is_facts_file(name))
        names = {*hashes, *side_files.names}
        if len(names) >= MAX_MANIFEST_LINES:
            raise FleetError(
                ErrorCode.LIMIT_EXCEEDED, f"a manifest can have {MAX_MANIFEST_LINES} lines, not {len(names)}"
            )
        unwanted = [name for name in folder.names() if is_side_file(name) and name not in names]
        removed = sorted([*filter(folder.has, plan.doomed), *unwanted])
        self._signer.warn_of_expiry(options.best_before)

        if not self._check_mode:
            if incoming:
                incoming.stage()
            for sha256, name in side_files.to_make.items():
                stage_side_files(folder, name, sha256)
            hashes.update((name, folder.sha256(name)) for name in names - hashes.keys())
        has_new_access = align_access(folder, plan.listed, names, check_mode=self._check_mode)
        manifest = format_manifest(hashes, options.best_before)
        is_current = not side_files.to_make and self._signer.has_signed(manifest)
        signatures = {} if is_current or self._check_mode else self._signer.sign(manifest)
        if not is_current:
            self._signer.warn_of_changes(signatures)
        if not self._check_mode:
            self._commit(plan, None if is_current else {**facts_files, **signatures, MANIFEST_NAME: manifest}, removed)
        return Published(
            changed=not is_current or bool(removed) or has_new_access,
            files=sorted(names),
            hashed=sorted(name for name in folder.hashed if name in plan.listed),
            removed=removed,
            revoked=plan.facts.revoked,
            stepping_stones=list(plan.facts.stepping_stones),
            best_before=options.best_before.isoformat() if options.best_before else None,
            fingerprint=key.fingerprint if key else None,
            public_key=key.public_key if key else None,
            diff={
                "before": _summary(folder.manifest.hashes, folder.manifest.best_before, self.earlier),
                "after": _summary(dict.fromkeys(names, "") | hashes, options.best_before, plan.facts),
            },
        )

    def _plan(self, incoming: Incoming | None) -> _Plan:
        machine, folder, options, earlier = self._machine, self._folder, self._options, self.earlier
        now = datetime.datetime.now(datetime.timezone.utc).replace(microsecond=0)
        serial = next_serial(earlier, now)
        payloads = read_payloads(machine, folder, earlier, incoming.hashes if incoming else None)
        if payloads.elsewhere or not self._has_facts:
            self._signer.require_earlier_signature(some_of(sorted(payloads.elsewhere)) or "the release facts")
        releases = find_releases(payloads.hashes, options.patterns)

        facts = replace(earlier, recalls=next_recalls(machine, folder, earlier, payloads, releases, options, serial))
        revoked, withheld = set(map(version_key, facts.revoked)), facts.withheld
        offered = [release for release in releases if release.key not in revoked]
        wanted = earlier.stepping_stones if options.stepping_stones is None else options.stepping_stones
        wanted = [*wanted, *(incoming.stepping_stones if incoming else ())]
        if wanted and not self._has_facts:
            raise FleetError(
                ErrorCode.INVALID_MANIFEST,
                f"{folder.path} lacks the release facts that its manifest lists, so they cannot name a stepping stone",
                hint="Fetch that file along with the manifest.",
            )
        stones = next_stepping_stones(machine, earlier, wanted, payloads, releases, facts.revoked)
        doomed = superseded(folder, payloads, offered, options)
        if options.keep and not has_misspelt_pattern(machine, payloads, releases, options.patterns):
            doomed |= beyond_keep(
                machine, folder, payloads, releases, options.keep, revoked=revoked, stepping_stones=stones
            )
        staying = payloads.hashes.keys() - doomed
        listed = {name: payloads.hashes[name] for name in sorted(staying) if name not in withheld}
        require_sound(folder, payloads, listed, releases, options)
        self._warn(releases, offered, listed)

        times = next_times(folder, earlier, payloads, listed, staying, options, now)
        recalls = without_files(facts.recalls, doomed, serial)
        facts = numbered(replace(facts, published=times, recalls=recalls, stepping_stones=stones), earlier, serial)
        return _Plan(payloads, listed, doomed, facts if self._has_facts else earlier)

    def _warn(self, releases: Sequence[Release], offered: Sequence[Release], listed: Mapping[str, str]) -> None:
        warn = self._machine.warn
        for pattern in unmatched_patterns(releases, self._options.patterns):
            warn(f"No file in {self._folder.path} matches {pattern}")
        if lacks := [f"{release.version} lacks {release.missing[0]}" for release in unfinished(offered)]:
            warn(f"These releases are not whole, so hosts may not take them: {some_of(lacks)}")
        for warning in objections(self._folder, list(listed)):
            warn(warning)

    def _facts_files(self, facts: Facts) -> dict[str, bytes]:
        """A repository of which there is nothing to say has none."""
        if not facts.repository:
            return {}
        content = format_facts(facts)
        if len(content) > MAX_FACTS_SIZE:
            raise FleetError(
                ErrorCode.LIMIT_EXCEEDED,
                f"the release facts would be larger than the limit of {MAX_FACTS_SIZE >> 20} MiB",
                hint="Give patterns, so that they name versions and not files.",
            )
        return {facts_name(content): content}

    def _commit(self, plan: _Plan, manifest_files: Mapping[str, bytes] | None, removed: Sequence[str]) -> None:
        """The record goes to the disk before the manifest, and must be true whether or not that follows."""
        folder, record = self._folder, self._folder.record
        here = plan.payloads.hashes.keys() - plan.payloads.elsewhere
        facts_files = set(filter(is_facts_file, manifest_files or folder.manifest.hashes)) if self._has_facts else set()
        record.held |= here | facts_files
        record.published = dict(plan.payloads.published)
        folder.commit(manifest_files)
        # Only now, so that no manifest ever lists a file that is gone.
        folder.remove(removed)
        record.held = (here - plan.doomed) | facts_files
        record.published.update(plan.listed)
        record.mirrored = []


def _summary(hashes: Mapping[str, str], best_before: datetime.date | None, facts: Facts) -> str:
    """The hashes of side files are left out, since check mode does not make them, and the facts are spelt out."""
    names = (name for name in sorted(hashes) if not is_facts_file(name))
    lines = [name if is_side_file(name) else f"{name}  {hashes[name]}" for name in names]
    lines += ["release facts"] if any(map(is_facts_file, hashes)) else []
    lines += [f"revoked {version}" for version in facts.revoked]
    lines += [f"stepping-stone {version}" for version in facts.stepping_stones]
    return "".join(f"{line}\n" for line in [*lines, *([f"best before {best_before}"] if best_before else [])])
