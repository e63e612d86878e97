"""The extensions' part of a run: declared images, the images of features, their boot services, and the merge."""

from __future__ import annotations

import contextlib
import functools
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace

from .._payload.downloader import Downloader
from .._sysext.apply.download import clear_retired, fetch_image, staging_directory, write_tree
from .._sysext.apply.restarts import Restarts
from .._sysext.configure import ExtensionOptions, Step
from .._sysext.definitions.image_specs import ImageSpec, ImageState
from .._sysext.definitions.kinds import CONFEXT, KINDS, Kind
from .._sysext.merge import MergePlan, choose, final_plans, mount_merges, note_restarts, plan_merges
from .._sysext.options import MergeOptions, MergeState
from .._sysext.plan.boot_service import plan_boot, plan_enabling, plan_lasting_mask
from .._sysext.plan.changes import Action, Change
from .._sysext.plan.file_trees import has_same_files, read_tree, refuse_under_policy, tree_diff, wanted_tree
from .._sysext.plan.goal import Goal
from .._sysext.plan.images import needs_install, plan_image
from .._sysext.state.boot_service import service_state
from .._sysext.state.discovery import Image, all_images
from .._sysext.state.fingerprint import file_hash
from .._sysext.state.markers import merged_names, read_merges
from .._sysext.state.workspace import before_merge, in_both_views
from .._system.files.config_files import ConfigTree
from .._system.files.edits import Downloads, Journal
from .._system.files.lasting import needs_remount
from .._system.files.planned import Content, Moved
from .._system.machine import Machine
from .._system.units import ADMIN_UNITS
from .._sysupdate.plan.wanted import Plan
from .feature_images import FeatureImages, plan_feature_masks, plan_protection, read_feature_images
from .waiting import read_withheld


class ExtensionRun:
    """Its methods are called in the order in which they stand. `installs` are the declared images that are missing."""

    def __init__(self, machine: Machine, options: ExtensionOptions, *, check_mode: bool) -> None:
        self._machine, self._options, self._check_mode = machine, options, check_mode
        self._restarts = Restarts(
            machine, options.watched, options.restart_units, reload=options.reload, check_mode=check_mode
        )
        self.installs = [spec for spec in options.images if needs_install(machine.root, spec)]
        self.file_diff: list[dict[str, str]] = []
        self._trees = {one.path: wanted_tree(machine.root, one) for one in options.images if one.files is not None}
        for spec in (spec for spec in options.images if spec.path in self._trees):
            old, new = read_tree(machine.root.resolve(spec.path)), self._trees[spec.path]
            if not has_same_files(old, new):
                self.installs.append(spec)
                self.file_diff += tree_diff(spec, old, new)
        self.bytes_downloaded = 0
        self.steps: list[Step] = []
        self.merges: dict[Kind, MergePlan] = {}
        self._fetched: dict[str, str] = {}
        self._changes: list[Change] = []
        self._notes: dict[str, Content] = {}
        self._goals: dict[Kind, Goal] = {}
        self._plans: list[MergePlan] = []

    def plan_edits(self, tree: ConfigTree, plans: Sequence[Plan], *, merges_transfers: bool) -> None:
        """`tree` has the edits that the `plans` of features and components make."""
        machine, options = self._machine, self._options
        tree = tree.edited({spec.path: self._moved(spec.path) for spec in self.installs})
        found = read_feature_images(tree.planned, plans)
        masks, self._notes = plan_feature_masks(tree.planned, found, options.images) if plans else ([], {})
        kinds = [kind for kind in KINDS.values() if kind in options.named or (merges_transfers and kind in found.kinds)]
        withheld = read_withheld(machine, tree, found.after) if kinds else {}
        for kind in KINDS.values():
            specs = [spec for spec in (*options.images, *masks) if spec.kind is kind]
            self._changes += [
                Change(Action.INSTALL, kind, one.path, Moved(None)) for one in specs if one in self.installs
            ]
            for changes in in_both_views(machine.root, functools.partial(_plan_images, tree, specs)) if specs else ():
                self._changes += changes
            if kind in kinds:
                is_asked = any(
                    image.path in found.asked or image.path in found.new for image in all_images(tree.planned, kind)
                )
                persists = options.persist and (kind in options.named or is_asked)
                goal = Goal(options.merges[kind], choose(machine, options.merges[kind], persist=persists))
                self._goals[kind] = self._with_wishes(replace(goal, is_persisted=persists, withheld=withheld), found)
                for spec in (spec for spec in specs if spec.files is not None):
                    refuse_under_policy(spec, goal.choice.settings)
                self._changes += self._plan_service(self._goals[kind]) if persists else []
            self._changes += [change for spec in specs if options.persist for change in plan_lasting_mask(spec)]
        self._changes += plan_protection(tree.planned, found)

    def edits(self) -> dict[str, Content]:
        """The notes come first, so that a killed run leaves no mask that passes for the operator's."""
        edits = {path: note for path, note in self._notes.items() if isinstance(note, bytes)}
        changes = {
            one.path: self._moved(one.path) if one.action is Action.INSTALL else one.content for one in self._changes
        }
        return {**edits, **changes, **self._notes}

    def fetch(self, journal: Journal, resources: contextlib.ExitStack) -> None:
        """Check mode opens only what has come from the controller, beside where it was put."""
        root = self._machine.root
        for kind in () if self._check_mode else self._goals:
            journal.may_make(staging_directory(root, kind))
            journal.add(Downloads([staging_directory(root, kind)]))
        for spec in (spec for spec in self.installs if spec.path in self._trees):
            directory = staging_directory(root, spec.kind)
            if self._check_mode:
                directory = os.path.realpath(resources.enter_context(tempfile.TemporaryDirectory()))
            self._fetched[spec.path] = write_tree(spec, self._trees[spec.path], directory)
        downloader = resources.enter_context(Downloader(self._machine, self._options.download))
        downloader.note_sources(spec.source.location for spec in self._options.images if spec.source)
        for spec, source in ((spec, spec.source) for spec in self.installs if spec.source):
            directory = staging_directory(root, spec.kind)
            if self._check_mode:
                if not source.location.startswith(("/", "file:")):
                    continue
                beside = os.path.dirname(source.location) if os.path.isabs(source.location) else None
                directory = os.path.realpath(resources.enter_context(tempfile.TemporaryDirectory(dir=beside)))
            self._fetched[spec.path] = fetch_image(downloader, spec, source, directory)
            # Without extended attributes, only a download shows that a compressed image is installed already.
            if _same_content(self._fetched[spec.path], root.resolve(spec.path)):
                self._changes.remove(Change(Action.INSTALL, spec.kind, spec.path, Moved(None)))
        self.bytes_downloaded = downloader.bytes_downloaded

    def judge(self, tree: ConfigTree, resources: contextlib.ExitStack) -> None:
        """`tree` has all edits of the run."""
        machine, root, edits = self._machine, self._machine.root, tree.planned.edits
        changes = [change for change in self._changes if tree.edit_at(change.path) is not None]
        future = replace(machine, root=tree.planned)
        goals = {kind: replace(goal, service=service_state(future, kind)) for kind, goal in self._goals.items()}
        # A merge goes by the times of its images, so one whose mode changes is mounted anew, but restarts nothing.
        anew = {change.kind for change in changes if change.action is Action.PROTECT} & goals.keys()
        if any(needs_remount(root, path) for path in edits):
            anew.add(CONFEXT)
            as_is = MergeOptions(CONFEXT, allow_hiding=True)
            if CONFEXT not in goals:
                goals[CONFEXT] = Goal(as_is, choose(machine, as_is), only=merged_names(read_merges(root, CONFEXT)))
        asked = [replace(goal, must_remount=kind in anew) for kind, goal in goals.items()]
        self._plans = plan_merges(machine, tree.planned, asked, resources, None)
        merges = final_plans(self._plans)
        self.merges = {kind: plan for kind, plan in merges.items() if kind in self._goals}
        if any(spec.files is not None and spec.kind is CONFEXT for spec in self._options.images) and self.locking:
            machine.warn(self.locking)

        if any(change.path.startswith(ADMIN_UNITS) for change in changes):
            self._restarts.note_reload()
        note_restarts(self._plans, self._restarts)
        if all(plan.units is not None for plan in merges.values()):
            coming = {unit for plan in merges.values() for unit in plan.units or ()}
            self._restarts.require_units([spec for spec in self._options.images if self._is_merged(spec)], coming)
        steps = [Step(change.action, change.kind.name, change.path) for change in changes]
        for kind, plan in merges.items():
            if plan.changed:
                steps.append(Step(Action.MERGE if plan.result.extensions else Action.UNMERGE, kind.name, kind.name))
        self.steps = [*dict.fromkeys(steps), *(Step(Action.RESTART, None, unit) for unit in self._restarts.due)]

    @property
    def locking(self) -> str:
        """What an operator must know before a first confext."""
        locked = " and ".join(self.merges[CONFEXT].locked) if CONFEXT in self.merges else ""
        return locked and f"a confext makes all of {locked} read-only; to keep it writable, set sysext_confext.mutable"

    @property
    def mounted_kinds(self) -> list[Kind]:
        return list(dict.fromkeys(plan.goal.kind for plan in self._plans if plan.needs_mounting))

    def begin(self, journal: Journal) -> None:
        self._restarts.remember(journal)

    def activate(self, journal: Journal, resources: contextlib.ExitStack, unmade: Mapping[str, Content]) -> list[str]:
        """Once the edits are made, but for the `unmade`. Returns the restarts that have failed."""
        mount_merges(self._machine, self._plans, resources, journal, unmade)
        for kind in () if journal.is_lasting else self._goals:
            journal.on_finish(functools.partial(clear_retired, self._machine.root, kind))
        self._restarts.reload_manager()
        return list(self._restarts.restart_units().values())

    def _moved(self, path: str) -> Moved:
        return Moved(self._fetched.get(path), is_tree=path in self._trees)

    def _is_merged(self, spec: ImageSpec) -> bool:
        return spec.state is ImageState.PRESENT and self._options.merges[spec.kind].state is not MergeState.UNMERGED

    def _with_wishes(self, goal: Goal, found: FeatureImages) -> Goal:
        root = self._machine.root
        specs = [spec for spec in self._options.images if spec.kind is goal.kind]
        present = [spec for spec in specs if spec.state is ImageState.PRESENT]
        new = {root.resolve(one.path, follow=False): _source_name(one) for one in self.installs}
        own = [spec for spec in present if spec.source or spec.files is not None]
        asked = {root.resolve(spec.path) for spec in own if spec not in self.installs}
        asked |= {root.resolve(spec.path, follow=False) for spec in present if spec in self.installs}
        return replace(
            goal,
            new={**found.new, **new},
            asked=asked | (found.asked - goal.withheld.keys()),
            declared=[spec.name for spec in present],
        )

    def _plan_service(self, goal: Goal) -> list[Change]:
        root, kind = self._machine.root, goal.kind
        with before_merge(root, kind):
            changes, unit_file = plan_boot(self._machine, kind, goal.choice, on=goal.is_merged)
        for enabling in in_both_views(root, lambda: plan_enabling(root, kind, unit_file)) if unit_file else ():
            changes += enabling
        return changes


def _plan_images(tree: ConfigTree, specs: Sequence[ImageSpec]) -> list[Change]:
    entries: dict[str, list[Image]] = {}
    for image in all_images(tree.planned, specs[0].kind):
        entries.setdefault(image.name, []).append(image)
    return [change for spec in specs for change in plan_image(tree.planned, spec, entries.get(spec.name, []))]


def _source_name(spec: ImageSpec) -> str:
    return spec.source.name if spec.source else "the list of files"


def _same_content(new: str, old: str) -> bool:
    return os.path.isfile(old) and os.path.getsize(old) == os.path.getsize(new) and file_hash(old) == file_hash(new)
