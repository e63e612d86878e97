"""The one way to make a host match what is declared: read, fetch, judge the whole, and only then edit and merge.

Check mode ends after the judgement. Every module that writes keys, definitions, features or images is an entry to it.
"""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, cast

from .._payload.downloader import Downloader
from .._system.files.config_files import ConfigTree
from .._system.files.edits import Journal
from .._system.files.lasting import needs_remount, require_editable
from .._system.files.planned import Content, Mode, Moved
from .._system.files.writable import require_writable
from .._system.machine import Machine
from .._system.pending_reboot import RECORD, awaits_reboot, record_before
from .._sysupdate.configure import ConfigureOptions, edited_tree, plan_components
from .._sysupdate.keys import planned_keyring, require_verifying_keys
from .._sysupdate.plan.next_boot import boot_files, expected_state
from .._sysupdate.plan.safeguards import plan_warnings
from .._sysupdate.timers import running_timers, stopping_timers
from .journal import journalled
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
        run = _Run(machine, declared, journal, resources, check_mode)
        if uploads := run.uploads():
            return UploadRequest(uploads)
        outcome = run.plan()
        if not check_mode:
            run.apply(outcome)
    return outcome


def configure_updates(machine: Machine, options: ConfigureOptions, lock_timeout: float, *, check_mode: bool) -> Outcome:
    """For a run that declares no image, and so has none to ask for."""
    outcome = configure(machine, Declaration(options, None, lock_timeout), check_mode=check_mode)
    return cast(Outcome, outcome)


@dataclass
class _Run:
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
        missing = self._extensions.installs if options and options.images else []
        return {str(options.images.index(one)): None for one in missing if options and not one.is_at_hand}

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
            reboot_required=any(
                replace(state, boot_files_changed=awaits_reboot(tree.planned, state.booted)).needs_reboot(plan.current)
                for state, plan in after
            ),
        )

    def apply(self, outcome: Outcome) -> None:
        machine, journal = self.machine, self.journal
        extensions: ExtensionRun | None = vars(self).get("_extensions")
        if extensions:
            extensions.begin(journal)
        for component in self.components:
            component.begin(journal)
        with stopping_timers(machine, outcome.timers, self.edits, journal):
            journal.apply(self.edits)
        if extensions:
            extensions.activate(journal, self.resources)
        for component in self.components:
            journal.on_finish(component.finish)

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
