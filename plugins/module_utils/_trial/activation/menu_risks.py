"""What speaks against booting a version, or against trusting the boot that has happened."""

from __future__ import annotations

from ..._errors import ErrorCode, FleetError
from ..._formats.boot.entries import Profile, parse_entry_name
from ..._formats.boot.kernel_command_line import resets_to_factory
from ..._formats.versions import same_version
from ..._system.boot.menu import BootMenu, in_profile
from ..._system.boot.menu_files import read_image_entries
from ..._sysupdate.state.instance import State
from ..installation import Installation


def require_safe_to_boot(menu: BootMenu) -> None:
    menu.require_systemd_boot(hint="For GRUB or U-Boot set sysupdate_boot_loader, and for another rollout_boot_tasks.")
    booted = menu.booted_entry
    if booted and booted.profile.number and resets_to_factory(booted.options or ""):
        raise FleetError(
            ErrorCode.NO_BOOT_PROFILE,
            f"it runs the profile {booted.profile}, and a boot in that profile would reset it to its factory state",
            hint="Reboot it into its main profile first.",
        )


def require_running_profile(menu: BootMenu, installation: Installation, version: str) -> None:
    """A version's profiles can be read as soon as its image is on the host, staged or installed."""
    booted = menu.booted_entry
    for target in installation.entry_targets if booted else ():
        instance = target.find(version, State.INSTALLED, State.PENDING)
        name = instance and parse_entry_name(instance.name.rpartition("/")[2])
        is_image = booted and booted.type == 2 and booted.transfer == target.transfer.name
        if booted and is_image and instance and name and (entries := read_image_entries(instance.path, name)):
            in_profile(entries, booted.profile)


def wrong_boot(menu: BootMenu, running: str | None, profile: Profile) -> str:
    """How this boot is not one of the running version in `profile`, if it is not."""
    booted = menu.booted_entry
    if not booted:
        return ""
    if menu.selected_entry and booted.installed_as and not same_version(booted.installed_as, running):
        return f"it started the kernel {booted.name.id} with the partitions of {running}"
    expected = profile.counterpart([entry.profile for entry in menu.entries if entry.path == booted.path])
    started = booted.profile.number if menu.started_profile is None else menu.started_profile
    if booted.type == 2 and started != (expected or profile).number:
        shown = booted.profile if started == booted.profile.number else started
        wanted = profile if profile.number else "the main one"
        return f"it started the profile {shown} of {booted.name.id}, and not {wanted}"
    return ""
