"""Plans the unit files that make systemd repeat a merge at boot."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from .._system.machine import Machine
from .._system.root import Root
from .edits import Edit
from .kinds import Kind
from .settings import Settings, drop_in_path, service_lines
from .wishes import Wish

_UNIT_DIRECTORIES = (
    "/etc/systemd/system",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
)
_HEADER = "# Written by imagefleet.linux.sysext_configure. Changes here are overwritten."


def plan_boot(machine: Machine, kind: Kind, settings: Settings, wishes: Sequence[Wish], *, on: bool) -> Iterator[Edit]:
    root = machine.root
    units = [path for directory in _UNIT_DIRECTORIES if _exists(root, path := f"{directory}/{kind.service}")]
    if not units or not os.path.isfile(root.resolve(units[0])):
        if on:
            problem = f"{units[0]} is masked" if units else f"the host has no {kind.service}"
            machine.warn(f"{problem}, so the {kind.name} merge lasts only until the next boot")
        return

    lines = service_lines(root, kind, settings)
    # The OS image may enable the service itself, so it is held back by a condition that never holds.
    sections = {"Unit": [] if on else ["ConditionPathExists=!/"], "Service": lines}
    yield from _drop_in(root, kind, "", sections)
    for wish in wishes if kind.search_paths[0].startswith("/run/") else ():
        # A mask in /run is gone after a reboot, so the service makes it again.
        mask = f"{kind.search_paths[0].removeprefix('/run/')}/{wish.name}"
        lines = [f"RuntimeDirectory={mask}", "RuntimeDirectoryPreserve=yes"] if wish.state == "masked" else []
        yield from _drop_in(root, kind, f"-mask-{wish.name}", {"Service": lines})

    links = [f"{directory}/sysinit.target.wants/{kind.service}" for directory in _UNIT_DIRECTORIES]
    if on and not any(_exists(root, link) for link in links):
        yield Edit("enable", kind, "", links[0], units[0])


def _drop_in(root: Root, kind: Kind, topic: str, sections: dict[str, list[str]]) -> Iterator[Edit]:
    path = drop_in_path(kind, topic)
    lines = [line for name, settings in sections.items() if settings for line in (f"[{name}]", *settings)]
    text = "\n".join([_HEADER, *lines, ""])
    if lines and root.read(path) != text.encode():
        yield Edit("write", kind, "", path, text)
    elif not lines and _exists(root, path):
        yield Edit("remove", kind, "", path)


def _exists(root: Root, path: str) -> bool:
    return os.path.lexists(root.resolve(path, follow=False))
