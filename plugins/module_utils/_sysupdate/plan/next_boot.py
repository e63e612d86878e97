"""What a plan does to the next boot."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..._formats.boot.entries import BootEntry, EntryStatus, parse_entry_name
from ..._formats.versions import same_version
from ..definitions.transfer import BootRole
from ..state.installed import Installed
from ..state.instance import Instance, State
from .actions import Action, Commit, Name, Remove, target_of


def expected_state(installed: Installed, actions: Sequence[Action]) -> Installed:
    """For check mode. An entry that is still to be fetched is taken to be like one that its transfer has."""
    gone = [action.instance for action in actions if isinstance(action, (Remove, Commit))]
    changed = installed.boot_files_changed or bool(boot_files(installed, actions))
    installed, menu = replace(installed.after_removing(gone), boot_files_changed=changed), installed.menu
    entries = [entry for entry in (menu.entries if menu else ()) if not any(entry.path == one.path for one in gone)]
    targets = {target.transfer.name: target for target in installed.targets}
    for action in actions:
        target = targets[target_of(action).transfer.name]
        if isinstance(action, Commit):
            staged = action.instance.staged
            partition = action.instance.partition
            partition = replace(partition, flags=staged.final.flags) if partition and staged else partition
            path = os.path.join(target.location, action.name)
            arrival = replace(action.instance, state=State.INSTALLED, path=path, partition=partition)
        elif isinstance(action, Name):
            partition = action.slot.partition if action.slot else None
            partition = partition and replace(partition, flags=action.new.fields.flags or 0)
            path = os.path.join(target.location, action.name)
            arrival = Instance(action.new.version, action.name, State.INSTALLED, path, partition=partition)
        else:
            continue
        targets[target.transfer.name] = replace(target, instances=(*target.instances, arrival))
        if menu and target.transfer.boot_role >= BootRole.IMAGE:
            entries += _entries_like([one for one in menu.entries if one.transfer == target.transfer.name], arrival)
    return replace(installed, targets=tuple(targets.values()), menu=menu and menu.with_entries(entries))


def boot_files(installed: Installed, actions: Sequence[Action]) -> list[str]:
    """The real paths of the addons and initrd extensions that come or go, and that the running version boots with."""
    paths = []
    for action in actions:
        target = target_of(action)
        if isinstance(action, (Name, Commit)):
            version = action.new.version if isinstance(action, Name) else action.instance.version
            path = os.path.join(target.location, action.name)
        elif isinstance(action, Remove) and action.instance.state is State.INSTALLED:
            version, path = action.instance.version, action.instance.path
        else:
            continue
        is_for_every_kernel = "/loader/addons/" in path or "/loader/extensions/" in path
        is_loaded = target.transfer.boot_role in (BootRole.SUPPORT, BootRole.KERNEL)
        if is_loaded and (installed.is_booted(version) or is_for_every_kernel):
            paths.append(path)
    return paths


def boot_warnings(installed: Installed, version: str, actions: Sequence[Action]) -> Iterator[str]:
    """`installed` is as it is after the actions."""
    namings = [action for action in actions if isinstance(action, (Name, Commit))]
    for action in namings:
        if action.renamed:
            yield (
                f"{action.name} has no boot counter, because with one this boot loader may start the wrong profile; "
                "if it cannot boot, the host does not fall back by itself, as it does in a rollout"
            )
    if namings and (surprise := _surprise(installed, version)):
        yield surprise


def _surprise(installed: Installed, version: str) -> str | None:
    """Why the next boot is not `version` in the running profile, if it is not."""
    menu = installed.menu
    if installed.boot and installed.boot.next and not same_version(installed.boot.next, version):
        return f"the next boot starts {installed.boot.next} and not {version}. Choose with sysupdate_boot"
    entry = menu.next_entry if menu and menu.entries_of(version) and not menu.loader.is_foreign else None
    if not (menu and entry):
        return None
    starts = installed.next_version()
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
