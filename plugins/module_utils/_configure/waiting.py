"""The extensions of a version that awaits its reboot. They are there for that boot, and no run merges them early."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from .._formats.versions import compare_versions
from .._system.files.config_files import ConfigTree
from .._system.files.planned import Content, Link, Special
from .._system.files.root import Root
from .._system.machine import Machine

if TYPE_CHECKING:
    from .._sysupdate.state.installed import Installed

_DEFINITIONS = ("/etc", "/run", "/usr/local/lib", "/usr/lib")


def read_withheld(
    machine: Machine, tree: ConfigTree | None = None, planned: Mapping[str | None, Installed] | None = None
) -> dict[str, Content]:
    """Edits that leave the running version's files alone in view. `planned` stands in for components of this run."""
    tree, planned = tree or ConfigTree(machine.root), planned or {}
    if not any(name.startswith("sysupdate.") for base in _DEFINITIONS for name in tree.names(base)):
        return {}
    components = [*planned.values(), *_read_others(machine.quiet, tree, planned)]
    return {path: content for installed in components for path, content in _withheld(tree.planned, installed)}


def _read_others(machine: Machine, tree: ConfigTree, known: Iterable[str | None]) -> Iterator[Installed]:
    # Most hosts that only merge have no definitions, and need not compile the code that reads them.
    from .._sysupdate.definitions.catalog import Catalog
    from .._sysupdate.state.installed import read_installed
    from .._sysupdate.state.owners import Owners

    host = Catalog(machine, tree)
    for component in {None, *host.components()}.difference(known):
        catalog = host.sibling(component)
        transfers = catalog.readable_transfers()
        parts = [transfer.is_os_part for transfer in transfers]
        if not all(parts) and (any(parts) or not component):
            yield read_installed(catalog, transfers, Owners(catalog, None, stand_in=False))


def _withheld(root: Root, installed: Installed) -> Iterator[tuple[str, Content]]:
    from .._sysupdate.state.instance import State

    booted = installed.booted
    has_os = any(target.transfer.is_os_part and not target.transfer.is_optional for target in installed.enabled)
    # Otherwise the transfers count in versions of their own, which say nothing of a reboot.
    if not booted or not (has_os or installed.has_any(booted)):
        return
    for target in installed.enabled:
        if target.table or target.transfer.is_boot_entry or not (has_os or target.transfer.is_optional):
            continue
        others = [one for one in target.having(State.INSTALLED) if not one.is_version(booted)]
        yield from ((one.path, Special.ABSENT) for one in others if compare_versions(one.version, booted) > 0)
        running = target.find(booted, State.INSTALLED)
        if running and target.link and root.resolve(root.inside(target.link.path)) in (one.path for one in others):
            yield target.link.path, Link(os.path.relpath(running.path, os.path.dirname(target.link.path)))
