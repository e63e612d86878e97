"""What a plan does to the next boot."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..._formats.boot.entries import BootEntry, EntryStatus, parse_entry_name
from ..._formats.versions import same_version
from ..definitions.transfer import BootRole
from ..state.installed import Inventory
from ..state.target import Instance
from .actions import Action, Commit, Name, Remove, holding_of


def expected_inventory(inventory: Inventory, actions: Sequence[Action]) -> Inventory:
    """For check mode. An entry that is still to be fetched is taken to be like one that its transfer has."""
    gone = [action.instance for action in actions if isinstance(action, (Remove, Commit))]
    inventory, menu = inventory.after_removing(gone), inventory.menu
    if not menu:
        return inventory
    entries = [entry for entry in menu.entries if not any(entry.path == instance.path for instance in gone)]
    holdings = {holding.transfer.name: holding for holding in inventory.holdings}
    for action in actions:
        holding = holdings[holding_of(action).transfer.name]
        if isinstance(action, Commit):
            staged = action.instance.staged
            partition = action.instance.partition
            partition = replace(partition, flags=staged.final.flags) if partition and staged else partition
            path = os.path.join(holding.location, action.name)
            arrival = replace(action.instance, state="installed", path=path, partition=partition)
        elif isinstance(action, Name):
            partition = action.slot.partition if action.slot else None
            partition = partition and replace(partition, flags=action.part.fields.flags or 0)
            path = os.path.join(holding.location, action.name)
            arrival = Instance(action.part.version, action.name, "installed", path, partition=partition)
        else:
            continue
        holdings[holding.transfer.name] = replace(holding, instances=(*holding.instances, arrival))
        if holding.transfer.boot_role >= BootRole.IMAGE:
            entries += _entries_like([one for one in menu.entries if one.transfer == holding.transfer.name], arrival)
    return replace(inventory, holdings=tuple(holdings.values()), menu=menu.with_entries(entries))


def boot_warnings(inventory: Inventory, version: str, actions: Sequence[Action]) -> Iterator[str]:
    """`inventory` is as it is after the actions."""
    namings = [action for action in actions if isinstance(action, (Name, Commit))]
    for action in namings:
        if action.renamed:
            yield (
                f"{action.name} has no boot counter, because with one this boot loader may start the wrong profile; "
                "if it cannot boot, the host does not fall back by itself, as it does in a rollout"
            )
    if namings and (surprise := _surprise(inventory, version)):
        yield surprise


def _surprise(inventory: Inventory, version: str) -> str | None:
    """Why the next boot is not `version` in the running profile, if it is not."""
    menu = inventory.menu
    entry = menu.next_entry if menu and menu.entries_of(version) and not menu.loader.is_foreign else None
    if not (menu and entry):
        return None
    starts = inventory.next_version()
    if not same_version(starts, version):
        is_bad = all(one.name.status is EntryStatus.BAD for one in menu.entries_of(version))
        cause = f"; {version} is marked bad" if is_bad else ""
        return f"the next boot starts {starts or entry.id} and not {version}{cause}. Choose with sysupdate_boot"
    if not menu.is_in_running_profile(entry):
        return f"the next boot starts the profile {entry.profile}, and the host runs {menu.running_profile}"
    return None


def _entries_like(models: Sequence[BootEntry], instance: Instance) -> list[BootEntry]:
    name = parse_entry_name(os.path.basename(instance.path))
    if not name:
        return []
    profiles = [entry for entry in models if entry.path == models[0].path] or [BootEntry(instance.path, name)]
    return [
        replace(
            one, path=instance.path, name=name, version=one.version and instance.version, installed_as=instance.version
        )
        for one in profiles
    ]
