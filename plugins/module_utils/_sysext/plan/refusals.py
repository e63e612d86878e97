"""Why a merge must not go ahead. All of it is asked before the first change."""

from __future__ import annotations

import os
from collections.abc import Sequence

from ..._errors import ErrorCode, FleetError
from ..definitions.kinds import Kind
from ..state.boot_refusals import Forecast
from ..state.discovery import Image, ImageType
from ..state.inspection import Extension, Status
from ..state.markers import Merged, merged_names
from .goal import Goal
from .planner import Plan


def refuse_broken_new(goal: Goal, new: Sequence[Extension]) -> None:
    """Also one that is masked or waits for a reboot: a later boot would trip over it."""
    for extension in new:
        if extension.status is Status.BROKEN:
            raise _unusable(goal, extension.image, extension.reason)


def refuse_unmet(goal: Goal, images: Sequence[Image], extensions: Sequence[Extension]) -> None:
    """`images` is all that the search paths will hold, and `extensions` what a merge makes of that."""
    winners = {extension.image.name: extension for extension in extensions}
    for name in goal.declared:
        if name not in winners or winners[name].status is Status.MISSING:
            hint = "Give it a url or src."
            raise FleetError(ErrorCode.INVALID_OPTION, f"the {goal.kind.name} {name} is not installed", hint=hint)
    by_place: dict[tuple[str, str], list[Image]] = {}
    for image in images:
        by_place.setdefault((os.path.dirname(image.entry), image.name), []).append(image)
    versioned = {os.path.dirname(path): path for path in goal.asked}
    for image in images:
        winner = winners.get(image.name)
        if not winner or (winner.status is Status.MASKED and image.name not in goal.declared):
            continue
        if image.path in goal.asked:
            beside = by_place[os.path.dirname(image.entry), image.name]
            for rival in (winner.image, *beside):
                if rival.path != image.path and rival.type is not ImageType.MISSING:
                    raise _shadowed(goal.kind, image.entry, image.name, rival.entry)
        elif image.version and (meant := versioned.get(os.path.dirname(image.path))):
            raise _shadowed(goal.kind, os.path.basename(meant), image.name, os.path.basename(image.path))
        elif image.name not in goal.declared:
            continue
        if winner.status is not Status.USABLE:
            raise _unusable(goal, winner.image, winner.reason)


def refuse_unopenable(kind: Kind, extensions: Sequence[Extension], merges: Sequence[Merged]) -> None:
    """systemd needs no program for verity, so it may have merged a good image that this run would have to drop."""
    for extension in extensions:
        if extension.error is ErrorCode.MISSING_PROGRAM and extension.image.name in merged_names(merges):
            raise FleetError(
                ErrorCode.MISSING_PROGRAM,
                f"the {kind.name} {extension.image.name} is merged, but could not be merged again: {extension.reason}",
                hint=f"Add the program to the image, or refresh with {kind.program}.",
            )


def broken_problems(goal: Goal, extensions: Sequence[Extension]) -> list[str]:
    """What to warn of, unless that is fatal."""
    problems = [
        f"the {goal.kind.name} {extension.image.name} ({extension.image.entry}) is broken: {extension.reason}"
        for extension in extensions
        if extension.status is Status.BROKEN
    ]
    if problems and goal.options.fail_on_broken:
        raise FleetError(ErrorCode.BROKEN_EXTENSION, "; ".join(problems), hint="Mend, remove or mask it.")
    return problems


def refuse_boot_losses(goal: Goal, coming: Forecast, plan: Plan) -> None:
    """A merge that is meant to last must not be one that the host's systemd gives up at boot."""
    if not goal.service:
        return
    kind, is_merged_at_boot = goal.kind, not goal.service.obstacle(goal.kind)
    for name, refusal in coming.refusals.items():
        image = refusal.image
        is_lost = goal.is_persisted and is_merged_at_boot and image.path in goal.asked
        if image.path in goal.new and (refusal.is_fatal or is_lost):
            raise _unusable(goal, image, f"it will not survive a boot, as {coming.why_lost(name)}")
        if refusal.is_fatal and is_merged_at_boot and plan.overlays:
            raise FleetError(
                ErrorCode.BROKEN_EXTENSION,
                f"no {kind.name} will survive a boot because of {image.entry}: {refusal.reason}",
                hint=f"Mend or remove it, or list {name} in sysext_images with state: masked.",
            )


def _unusable(goal: Goal, image: Image, reason: str | None) -> FleetError:
    title = goal.new.get(image.path, image.entry)
    reason = (reason or "").replace(image.source, title) if image.is_coming and image.source else reason
    return FleetError(
        ErrorCode.BROKEN_EXTENSION,
        f"{title} cannot be the {goal.kind.name} {image.name}: {reason}",
        hint="Give the host an image that fits it." if image.path in goal.new else "Replace, remove or mask it.",
    )


def _shadowed(kind: Kind, meant: str, name: str, rival: str) -> FleetError:
    return FleetError(
        ErrorCode.EXTENSION_SHADOWED,
        f"{meant} would not be merged, because {rival} is the {kind.name} {name} too, and takes its place",
        hint=f"Remove {rival}.",
    )
