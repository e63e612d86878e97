"""Plans the unit files that make the boot service repeat a merge."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from ..._system.files.root import Root
from ..._system.machine import Machine
from ..definitions.image_specs import ImageSpec, ImageState
from ..definitions.kinds import Kind
from ..definitions.settings import Settings
from ..state.boot_service import NEVER, UNIT_DIRECTORIES, unit_files
from ..state.settings import drop_in_path, service_lines
from .edits import Action, Edit

_HEADER = "# Written by imagefleet.linux.sysext_configure. Changes here are overwritten."


def plan_boot(
    machine: Machine, kind: Kind, settings: Settings, specs: Sequence[ImageSpec], *, on: bool
) -> Iterator[Edit]:
    root = machine.root
    units = unit_files(root, kind)
    if not units or not os.path.isfile(root.resolve(units[0])):
        if on:
            problem = f"{units[0]} is masked" if units else f"the host has no {kind.service}"
            machine.warn(f"{problem}, so the {kind.name} merge lasts only until the next boot")
        return

    lines = service_lines(root, kind, settings)
    # The OS image may enable the service itself, so it is held back by a condition that never holds.
    sections = {"Unit": [] if on else [NEVER], "Service": lines}
    yield from _drop_in(root, kind, "", sections)
    for spec in specs if kind.search_paths[0].startswith("/run/") else ():
        # A mask in /run is gone after a reboot, so the service makes it again.
        mask = f"{kind.search_paths[0].removeprefix('/run/')}/{spec.name}"
        lines = [f"RuntimeDirectory={mask}", "RuntimeDirectoryPreserve=yes"] if spec.state is ImageState.MASKED else []
        yield from _drop_in(root, kind, f"-mask-{spec.name}", {"Service": lines})

    links = [f"{directory}/sysinit.target.wants/{kind.service}" for directory in UNIT_DIRECTORIES]
    if on and not any(root.has(link) for link in links):
        yield Edit(Action.ENABLE, kind, "", links[0], units[0])


def _drop_in(root: Root, kind: Kind, topic: str, sections: dict[str, list[str]]) -> Iterator[Edit]:
    path = drop_in_path(kind, topic)
    lines = [line for name, settings in sections.items() if settings for line in (f"[{name}]", *settings)]
    text = "\n".join([_HEADER, *lines, ""])
    if lines and root.read(path) != text.encode():
        yield Edit(Action.WRITE, kind, "", path, text)
    elif not lines and root.has(path):
        yield Edit(Action.REMOVE, kind, "", path)
