"""The run of configure, cut into the steps of a trial.

The images of extensions are merged from where they were fetched, and get their final names only with a good verdict.
So no boot ever merges one that has none, and a reboot brings back a host that one of them has cut off.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from .._errors import ErrorCode, FleetError
from .._system.files import durable
from .._system.files.edits import Edited
from .._system.files.lock import host_lock
from .._system.files.planned import Moved, PlannedRoot, is_removal
from .._system.files.root import Root, is_below
from .._system.machine import Machine
from .._system.rollout_record import read_boot_id
from .held import Held, Stage
from .journal import HELD, journalled, undone_on_failure
from .results import Outcome
from .run import Declaration, Run


class UploadsNeeded(Exception):
    """The step is to be asked for again, with these entries of `images` from the controller."""

    def __init__(self, indexes: dict[str, None]) -> None:
        super().__init__()
        self.indexes = indexes


def rehearse(machine: Machine, declared: Declaration) -> Outcome:
    """Check mode, which takes on trust the images that are still on the controller."""
    with journalled(machine, 0, check_mode=True) as (journal, resources):
        return Run(machine, declared, journal, resources, check_mode=True).plan()


def require_uploads(machine: Machine, declared: Declaration, *, trusts_staged: bool) -> None:
    with journalled(machine, 0, check_mode=True) as (journal, resources):
        indexes = Run(machine, declared, journal, resources, check_mode=not trusts_staged).uploads()
    if indexes:
        raise UploadsNeeded(indexes)


def before_boot(declared: Declaration, coming: dict[str | None, str]) -> Declaration:
    """The part that a boot takes up. Only a `coming` version knows its own features, so none is unknown yet."""
    updates = declared.updates
    if updates and coming:
        features = {name: replace(choice, allow_unknown=True) for name, choice in updates.features.items()}
        updates = replace(updates, features=features, update_components=False, coming=coming)
    return replace(declared, updates=updates and replace(updates, merge=False), extensions=None)


@dataclass
class TriedRun:
    """`review` sees each plan before its first edit. A step that fails leaves its journal for the way back."""

    machine: Machine
    declared: Declaration
    held: Held
    review: Callable[[Outcome], None]
    bytes_downloaded: int = 0

    def fetch(self, coming: dict[str | None, str]) -> None:
        """And judges. What goes with a `coming` version can be judged only once that runs."""
        with self._run(self.declared) as run, self._forgotten_on_failure(), undone_on_failure(run.journal):
            if coming:
                self.bytes_downloaded += run.fetch_images()
                run = replace(run, declared=before_boot(self.declared, coming))
            self._plan(run)
            self.held.save(self.machine.root)

    def arm(self, coming: dict[str | None, str]) -> None:
        with self._run(before_boot(self.declared, coming)) as run:
            outcome = self._plan(run)
            self.held.boot_files = {
                path: not is_removal(run.edits[path]) for path in outcome.boot_files if path in run.edits
            }
            self._set_stage(Stage.BEGUN)
            run.apply(outcome, self._image_paths(run), shows_later=False)
            self._hand_over(run, Stage.ARMED)

    def start(self, before_edits: Callable[[Outcome], None], units: Sequence[str]) -> list[str]:
        """Returns the restarts that have failed. `units` are restarted whatever has changed."""
        from .._sysext.apply.restarts import Cause, Restarted

        with self._run(self.declared) as run:
            outcome = self._plan(run)
            before_edits(outcome)
            self.held.images = {path: run.edits[path] for path in self._image_paths(run)}
            self._set_stage(Stage.ARMED if self.held.stage is Stage.ARMED else Stage.BEGUN)
            restarted = Restarted(dict.fromkeys(units, Cause.TASK), reloads=True)
            if units:
                run.journal.add(restarted)
            failures = run.apply(outcome, self.held.images)
            failures += restarted.restart(self.machine) if units else []
            kinds = run.extensions.mounted_kinds if run.extensions else []
            self.held.merged_at = {kind.name: _merged_at(self.machine.root, kind.name) for kind in kinds}
            self._hand_over(run, Stage.TRIED)
        return failures

    @contextlib.contextmanager
    def _run(self, declared: Declaration) -> Iterator[Run]:
        with host_lock(self.machine.root, declared.lock_timeout), contextlib.ExitStack() as resources:
            yield Run(self.machine, declared, self.held.journal(self.machine), resources, check_mode=False)

    @contextlib.contextmanager
    def _forgotten_on_failure(self) -> Iterator[None]:
        try:
            yield
        except FleetError:
            durable.remove_file(self.machine.root.resolve(HELD))
            raise

    def _plan(self, run: Run) -> Outcome:
        outcome = run.plan()
        self.bytes_downloaded += outcome.transfer_bytes + outcome.image_bytes
        self.review(outcome)
        return outcome

    def _set_stage(self, stage: Stage) -> None:
        if stage is not self.held.stage:
            self.held.stage, self.held.boot_id = stage, read_boot_id(self.machine.root)
        self.held.save(self.machine.root)

    def _hand_over(self, run: Run, stage: Stage) -> None:
        for component in run.components:
            component.hand_over(tells=stage is Stage.ARMED)
        run.journal.hand_over()
        self._set_stage(stage)

    def _image_paths(self, run: Run) -> list[str]:
        """Those of the edits that decide what a boot merges. Where the operator does the merging, there are none."""
        if not run.extensions:
            return []
        from .._sysext.definitions.kinds import KINDS
        from .._sysext.state.discovery import all_images

        root, updates, named = self.machine.root, self.declared.updates, self.declared.extensions
        kinds = KINDS.values() if updates and updates.merge else named.named if named else ()
        searched = [root.resolve(directory) for kind in kinds for directory in kind.search_paths]
        images = (
            one for view in (root, PlannedRoot(root, run.edits)) for kind in kinds for one in all_images(view, kind)
        )
        linked = {os.path.dirname(image.path) for image in images}
        own = {root.resolve(path, follow=False) for path in run.extensions.edits()}
        return [
            path
            for path in run.edits
            if path in own or os.path.dirname(path) in linked or any(is_below(path, one) for one in searched)
        ]


def require_in_effect(root: Root, held: Held) -> None:
    """What the checks judge must be what was changed."""
    for kind, times in held.merged_at.items() if held.stage is Stage.TRIED else ():
        if _merged_at(root, kind) != times:
            problem = f"something else has merged the {kind}s anew, and so has taken the change away before its checks"
            raise FleetError(ErrorCode.MOUNT_FAILED, problem)


def take_back(machine: Machine, held: Held, lock_timeout: float) -> list[str]:
    with host_lock(machine.root, lock_timeout):
        return held.take_back(machine)


def release(machine: Machine, held: Held, lock_timeout: float) -> None:
    with host_lock(machine.root, lock_timeout):
        held.release(machine)


def install(machine: Machine, held: Held, lock_timeout: float) -> None:
    """With a good verdict. It needs no repository, and can be undone until the journal is released."""
    from .._sysext.definitions.kinds import KINDS
    from .merge import Merges

    root, begun = machine.root, {step.path for step in held.steps if isinstance(step, Edited)}
    edits = dict(held.images)
    for path, content in held.images.items():
        if isinstance(content, Moved) and not os.path.lexists(content.source or ""):
            if path not in begun:
                raise FleetError(ErrorCode.IO_ERROR, f"what was fetched for {path} has been removed during its trial")
            del edits[path]
    with host_lock(root, lock_timeout):
        held.stage = Stage.INSTALLING
        held.save(root)
        merges = Merges.of(machine, [KINDS[name] for name in held.merged_at])
        held.journal(machine).apply(edits)
        if held.images and held.merged_at:
            # A merge is known by the paths and times of its images, so the next run would restart their units.
            merges.mount(machine)
        held.stage = Stage.INSTALLED
        held.save(root)


def _merged_at(root: Root, kind: str) -> list[int]:
    from .._sysext.definitions.kinds import KINDS
    from .._sysext.state.markers import read_merges

    return [merged.since for merged in read_merges(root, KINDS[kind])]
