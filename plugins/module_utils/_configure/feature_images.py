"""What features and components mean for extensions: what is new, what must be merged, and what must not."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from .._sysext.definitions.image_specs import ImageSpec, ImageState
from .._sysext.definitions.kinds import KINDS, Kind
from .._sysext.plan.changes import Action, Change
from .._sysext.plan.images import closed_mode
from .._sysext.state.discovery import ImageType, all_images
from .._system.files.planned import Content, Special
from .._system.files.root import STATE_DIRECTORY, Root
from .._system.store import Store
from .._sysupdate.plan.actions import Acquire, Relink, arrivals, target_of
from .._sysupdate.plan.next_boot import expected_state
from .._sysupdate.plan.wanted import Plan
from .._sysupdate.state.installed import Installed
from .._sysupdate.state.instance import State

# A note for each mask that hides a feature, to tell it from a mask that the operator has made.
_MASK_NOTES = f"{STATE_DIRECTORY}/feature-masks"
_NOTE = Store(1, lambda note: (note["component"], str(note["image"])))


@dataclass
class FeatureImages:
    """All by real path, and not only of extensions. `new` has the name of each one's source.

    What is `off` stays although its feature is off, and has its component. `after` is each component as it will be.
    """

    kinds: set[Kind] = field(default_factory=set)
    new: dict[str, str] = field(default_factory=dict)
    asked: set[str] = field(default_factory=set)
    off: dict[str, str | None] = field(default_factory=dict)
    without_mode: set[str] = field(default_factory=set)
    after: dict[str | None, Installed] = field(default_factory=dict)


def read_feature_images(planned: Root, plans: Sequence[Plan]) -> FeatureImages:
    found, known = FeatureImages(), set[str]()
    for plan in plans:
        after = found.after[plan.installed.component] = expected_state(plan.installed, plan.actions)
        found.new |= {
            os.path.join(target_of(one).location, one.name): one.name for dummy, one in arrivals(plan.actions)
        }
        found.new |= {one.new.path: one.new.payload.name for one in plan.actions if isinstance(one, Acquire)}
        version = plan.completes[0] if plan.completes else None
        relinked = {one.destination for one in plan.actions if isinstance(one, Relink)}
        for target in after.targets:
            found.kinds.update(KINDS[name] for name in target.extension_kinds)
            for instance in target.having(State.INSTALLED):
                path, transfer = instance.path, target.transfer
                known.add(path)
                if transfer.is_off:
                    found.off[path] = after.component
                is_in_question = transfer.is_optional or path in found.new or path in relinked
                if transfer.enabled and instance.is_version(version) and is_in_question:
                    found.asked.add(path)
                if not transfer.states_mode:
                    found.without_mode.add(path)
    # Another tool may have linked an image in from a directory of any name.
    found.kinds.update(kind for kind in KINDS.values() if any(one.path in known for one in all_images(planned, kind)))
    return found


def plan_protection(planned: Root, found: FeatureImages) -> Iterator[Change]:
    """Closes the images that systemd or an earlier release has installed for all to read."""
    for kind in (kind for kind in KINDS.values() if kind in found.kinds):
        for image in all_images(planned, kind):
            if image.path in found.without_mode and (mode := closed_mode(planned, image.path)):
                yield Change(Action.PROTECT, kind, planned.inside(image.path), mode)


def plan_feature_masks(
    planned: Root, found: FeatureImages, declared: Sequence[ImageSpec]
) -> tuple[list[ImageSpec], dict[str, Content]]:
    """The masks that come and go as features are turned off and on, and the edits to their notes.

    The operator has the last word on a name that is `declared`.
    """
    specs, notes = [], dict[str, Content]()
    for kind in KINDS.values():
        noted, taken = _read_notes(planned, kind), {spec.name for spec in declared if spec.kind is kind}
        for name, (component, path) in noted.items():
            is_stale = component in found.after and planned.resolve(path) not in found.off
            if is_stale or name in taken:
                notes[_note_path(kind, name)] = Special.ABSENT
            if name not in taken and component in found.after:
                specs.append(ImageSpec(kind, name, ImageState.PRESENT if is_stale else ImageState.MASKED))
        for image in all_images(planned, kind) if found.off else ():
            if image.name not in taken and image.name not in noted and image.path in found.off:
                specs.append(ImageSpec(kind, image.name, ImageState.MASKED))
                note = {"component": found.off[image.path], "image": planned.inside(image.path)}
                notes[_note_path(kind, image.name)] = _NOTE.encode(note)
            if image.type is not ImageType.MISSING:
                taken.add(image.name)
    return specs, notes


def _note_path(kind: Kind, name: str) -> str:
    return f"{_MASK_NOTES}/{kind.name}/{name}"


def _read_notes(root: Root, kind: Kind) -> Mapping[str, tuple[str | None, str]]:
    names = (name for name in root.names(f"{_MASK_NOTES}/{kind.name}") if not name.startswith(".#"))
    return {name: note for name in names if (note := _NOTE.read_in(root, _note_path(kind, name)))}
