"""The one way to make a host match what is declared: read, fetch, judge the whole, and only then edit and merge.

Check mode ends after the judgement. Every module that writes keys, definitions, features or images is an entry to it.
"""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, cast

from .._errors import ErrorCode, FleetError
from .._payload.downloader import Downloader
from .._system.files.config_files import ConfigTree
from .._system.files.edits import Journal
from .._system.files.lasting import needs_remount, require_editable
from .._system.files.planned import Content, Mode, Moved
from .._system.files.writable import require_writable
from .._system.machine import Machine
from .._system.pending_reboot import RECORD, awaits_reboot, record_before
from .._system.services import systemctl
from .._sysupdate.configure import ConfigureOptions, edited_tree, plan_components
from .._sysupdate.keys import planned_keyring, require_verifying_keys
from .._sysupdate.plan.next_boot import boot_files, expected_state
from .._sysupdate.plan.safeguards import plan_warnings
from .._sysupdate.timers import running_timers, stop_timers
from .journal import HELD, journalled
from .results import Outcome, UploadRequest, config_diff, read_switches

if TYPE_CHECKING:
    from .._sysext.configure import ExtensionOptions
    from .extensions import ExtensionRun
    from .transfers import ComponentRun


@dataclass(frozen=True)
class Declaration:
    """Without `extensions`, what features and components install is merged with the host's own settings."""

    updates: ConfigureOptions | None
    extensions: ExtensionOptions | None
    lock_timeout: float


def configure(machine: Machine, declared: Declaration, *, check_mode: bool) -> Outcome | UploadRequest:
    with journalled(machine, declared.lock_timeout, check_mode=check_mode) as (journal, resources):
        if machine.root.has(HELD) and not check_mode:
            from .held import make_way

            make_way(machine)
        run = Run(machine, declared, journal, resources, check_mode)
        if uploads := run.uploads():
            return UploadRequest(uploads)
        outcome = run.plan()
        if not check_mode:
            if failures := run.apply(outcome):
                hint = "See the unit's journal, mend the cause and run again."
                raise FleetError(ErrorCode.SERVICE_FAILED, "; ".join(failures), hint=hint)
            for component in run.components:
                journal.on_finish(component.finish)
    return outcome


def configure_updates(machine: Machine, options: ConfigureOptions, lock_timeout: float, *, check_mode: bool) -> Outcome:
    """For a run that declares no image, and so has none to ask for."""
    outcome = configure(machine, Declaration(options, None, lock_timeout), check_mode=check_mode)
    return cast(Outcome, outcome)


@dataclass
class Run:
    machine: Machine
    declared: Declaration
    journal: Journal
    resources: contextlib.ExitStack
    check_mode: bool
    components: list[ComponentRun] = field(default_factory=list)
    edits: Mapping[str, Content] = field(default_factory=dict)

    def uploads(self) -> dict[str, None]:
        """The indexes of the declared images that are missing, and still lie on the controller."""
        options = self.declared.extensions
        if not options or all(one.is_at_hand for one in options.images):
            return {}
        from .._sysext.apply.download import is_staged

        missing = [one for one in self._extensions.installs if not one.is_at_hand]
        needed = [one for one in missing if self.check_mode or not is_staged(self.machine.root, one)]
        return {str(options.images.index(one)): None for one in needed}

    def plan(self) -> Outcome:
        machine, updates = self.machine, self.declared.updates
        config = edited_tree(machine, updates) if updates else ConfigTree(machine.root)
        self._require_editable(config)
        downloader = self._plan_components(config, updates) if updates else None
        plans = [component.plan for component in self.components]
        is_shadowed = any(needs_remount(machine.root, path) for path in config.planned.edits)
        is_named = self.declared.extensions and self.declared.extensions.named
        extensions = self._extensions if is_named or plans or is_shadowed else None

        tree = self._with_transfers(config)
        if extensions:
            extensions.plan_edits(tree, plans, merges_transfers=bool(updates and updates.merge))
            self._require_editable(tree.edited(extensions.edits()))
        for component in self.components:
            if self.check_mode:
                component.fetch_for_a_look(self.resources)
            else:
                component.fetch(self.journal)
        tree = self._with_transfers(config)
        if extensions:
            extensions.fetch(self.journal, self.resources)
            tree = tree.edited(extensions.edits())
            extensions.judge(tree, self.resources)
        self.edits = tree.planned.edits

        after = [(expected_state(one.plan.installed, one.actions), one.plan) for one in self.components]
        return Outcome(
            config=config,
            config_diff=config_diff(config),
            switches=read_switches(machine, config, list(updates.features) if updates else []),
            timers=running_timers(machine) if updates and updates.mask_timers else [],
            components=self.components,
            steps=extensions.steps if extensions else [],
            merges=extensions.merges if extensions else {},
            transfer_bytes=downloader.bytes_downloaded if downloader else 0,
            image_bytes=extensions.bytes_downloaded if extensions else 0,
            boot_files=[path for one in self.components for path in boot_files(one.plan.installed, one.actions)],
            file_diff=extensions.file_diff if extensions else [],
            locking=extensions.locking if extensions else "",
            reboot_required=any(
                replace(state, boot_files_changed=awaits_reboot(tree.planned, state.booted)).needs_reboot(plan.current)
                for state, plan in after
            ),
        )

    def apply(self, outcome: Outcome, later: Collection[str] = (), *, shows_later: bool = True) -> list[str]:
        """Returns the restarts that have failed. The edits of the paths `later` are not made, but may be merged."""
        machine, journal, extensions = self.machine, self.journal, self.extensions
        if extensions:
            extensions.begin(journal)
        reloads = stop_timers(outcome.timers, self.edits, journal)
        if extensions:
            self._note_merges(extensions, only_if_shadowed=True)
        edits = {path: content for path, content in self.edits.items() if path not in later}
        # A slot is emptied by its definition, and a boot entry needs its slots.
        first = {path: edits.pop(path) for path in outcome.config.planned.edits if path in edits}
        journal.apply(first)
        for component in self.components:
            component.begin(journal)
        journal.apply(edits)
        failures = []
        if extensions:
            self._note_merges(extensions, only_if_shadowed=False)
            unmade = {path: self.edits[path] for path in later if shows_later}
            failures = extensions.activate(journal, self.resources, unmade)
        if reloads:
            systemctl(machine, "daemon-reload")
        return failures

    def fetch_images(self) -> int:
        """Only those that are declared, and without a judgement. Returns the bytes."""
        self._extensions.plan_edits(ConfigTree(self.machine.root), [], merges_transfers=False)
        self._extensions.fetch(self.journal, self.resources)
        return self._extensions.bytes_downloaded

    @property
    def extensions(self) -> ExtensionRun | None:
        """None if the plan had no need of them."""
        return cast("ExtensionRun | None", vars(self).get("_extensions"))

    def _note_merges(self, extensions: ExtensionRun, *, only_if_shadowed: bool) -> None:
        """No overlay outlasts the process, so a later one builds them anew: again once what is beneath is restored."""
        if self.journal.is_lasting and extensions.mounted_kinds:
            from .merge import Merges

            if not only_if_shadowed or any(needs_remount(self.machine.root, path) for path in self.edits):
                self.journal.add(Merges.of(self.machine, extensions.mounted_kinds))

    @functools.cached_property
    def _extensions(self) -> ExtensionRun:
        # A host compiles all that it imports, and a run that only writes a drop-in needs none of this.
        from .._sysext.configure import ExtensionOptions
        from .extensions import ExtensionRun

        options = self.declared.extensions or ExtensionOptions.from_params({})
        return ExtensionRun(self.machine, options, check_mode=self.check_mode)

    def _plan_components(self, config: ConfigTree, options: ConfigureOptions) -> Downloader:
        machine, download = self.machine, options.sources.download
        keyring = self.resources.enter_context(planned_keyring(config))
        if keyring and not download.keyring:
            require_verifying_keys(machine, config, options.sources, keyring)
        downloader = self.resources.enter_context(
            Downloader(machine, replace(download, keyring=download.keyring or keyring))
        )
        for snapshot, plan in plan_components(machine, config, downloader, options):
            from .transfers import ComponentRun

            for warning in plan_warnings(plan.installed, plan.actions, plan.completes):
                machine.warn(warning)
            self.components.append(ComponentRun(snapshot, plan, downloader, self.declared.lock_timeout))
        return downloader

    def _with_transfers(self, tree: ConfigTree) -> ConfigTree:
        root = self.machine.root
        for component in self.components:
            installed = component.plan.installed
            if changing := boot_files(installed, component.actions):
                tree = tree.edited({RECORD: record_before(tree.planned, installed.booted, changing)})
            tree = tree.edited({root.inside(path): content for path, content in component.edits().items()})
        return tree

    def _require_editable(self, tree: ConfigTree) -> None:
        for path, content in tree.planned.edits.items():
            if isinstance(content, (Moved, Mode)):
                require_writable(os.path.dirname(path))
            else:
                require_editable(self.machine.root, path, self.machine.warn)
