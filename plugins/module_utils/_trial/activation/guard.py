"""A timer, given to the new version, that reboots it unless the rollout confirms it in time.

It cannot loop: the reboot goes to the previous version, and the guard removes its own files before it.
"""

from __future__ import annotations

import base64
import os
import re
from collections.abc import Sequence
from functools import partial

from ..._errors import ErrorCode, FleetError
from ..._formats.boot.entries import BootEntry, parse_entry_name
from ..._formats.boot.kernel_command_line import root_hash_argument
from ..._system.boot import efi
from ..._system.files import durable
from ..._system.files.lasting import change_in_each_view
from ..._system.files.root import Root
from ..._system.machine import Machine, find_program
from ..._system.mounts.mountinfo import is_on_fat, mounts_at
from ..._system.os_release import os_release_fields
from ..._system.rollout_record import GuardKind, Record
from ..._system.services import has_manager, systemctl
from ..installation import Installation
from ..protocol import GuardSetting
from . import sealing

_NAME = "imagefleet-guard"
# Up to systemd 261 a generator reads an encrypted credential only as raw bytes, and after a fix only as Base64.
# The new version cannot be asked which it has, so it gets a guard in each form and ignores the other.
_RAW_NAME = f"{_NAME}-raw"
_NAMES = (_NAME, _RAW_NAME)
# An image may have this unit, which takes the guard from the directory that all versions share.
_STARTER = "imagefleet-shared-guard.service"
_CONFIRMED = f"/run/{_NAME}.confirmed"
RUN_FILES = tuple(f"/run/systemd/system/{_NAME}.{part}" for part in ("service", "timer", "timer.d/extended.conf"))
_AMENDED_UNITS = ("systemd-bless-boot.service", "sysinit.target")
_FIRST_SYSTEMD_WITH_UNIT_CREDENTIALS = 256
# The arguments are the log to write and the guard's own files. The files go first, in case the log takes too long.
# On FAT, only a sync of the directory writes a removed entry before its freed clusters.
_LAST_WORDS = (
    'log=$1; shift; for file; do rm -f "$file"; sync "${file%/*}"; done; '
    'umask 077; journalctl --boot --lines=2000 --no-pager >"$log"; sync'
)
_LOG_BESIDE_JOURNAL = "/var/log/imagefleet-failed-boot.log"


def choose_guard(
    machine: Machine, setting: GuardSetting, booted: BootEntry | None, installation: Installation
) -> tuple[GuardKind | None, str]:
    """The kind of guard that the host can be given or, with None, the reason that there is none."""
    if setting is GuardSetting.NONE:
        return None, ""
    if setting is GuardSetting.CREDENTIALS:
        _encrypt(machine, _NAME, _NAME)
    if setting is not GuardSetting.AUTO:
        return GuardKind(setting), ""
    if not has_manager(machine.root):
        return None, "it is not a running system with systemd"
    if _etc_is_shared(installation):
        return GuardKind.ETC, ""
    if _starts_shared_guard(machine):
        return GuardKind.SHARED, ""
    if machine.boot_loader and not machine.boot_loader.has_menu:
        return None, f"/etc may not be shared between versions, and no {_STARTER} is enabled for its shared_directory"
    objection = _against_credentials(machine, booted)
    if objection:
        return None, f"/etc may not be shared between versions, and {objection}"
    return GuardKind.CREDENTIALS, ""


def guard_files(machine: Machine, kind: GuardKind, entry: BootEntry | None) -> list[str]:
    """Where the parts of `_units` go, in their order, as the host spells it."""
    if kind is not GuardKind.CREDENTIALS:
        shared = _shared_directory(machine)
        place = "/etc/systemd/system" if kind is GuardKind.ETC else shared and f"{shared}/guard"
        parts = [f"{_NAME}.service", f"{_NAME}.timer", *(f"{unit}.d/{_NAME}.conf" for unit in _AMENDED_UNITS)]
        return [f"{place}/{part}" for part in parts if place]
    name = parse_entry_name(os.path.basename(entry.image)) if entry and entry.image else None
    if not (entry and entry.image and name):
        raise FleetError(
            ErrorCode.ROLLOUT_RISK, "a guard of credentials needs a boot entry with a unified kernel image"
        )
    directory = machine.root.inside(os.path.join(os.path.dirname(entry.image), f"{name.id}.extra.d"))
    parts = ["extra-unit.{}.service", "extra-unit.{}.timer", *(f"unit-dropin.{unit}~{{}}" for unit in _AMENDED_UNITS)]
    return [f"{directory}/systemd.{part.format(guard)}.cred" for guard in _NAMES for part in parts]


def saved_logs(root: Root, record: Record) -> tuple[str, str]:
    """Where a guard may have left the journal of a boot that it ended: on the ESP, or beside the journal itself."""
    return record.log_path, root.resolve(_LOG_BESIDE_JOURNAL)


def remove_logs(root: Root, record: Record) -> None:
    for path in saved_logs(root, record):
        # On a read-only file system, removing fails even where there is nothing.
        if os.path.lexists(path):
            durable.remove_file(path)


def place_for_log(root: Root, record: Record) -> str:
    """Only the ESP is sure to be shared by both versions, but a copy must never be more open than the journal."""
    on_esp, beside_journal = saved_logs(root, record)
    # On FAT, all files have the one mode that the mount gives them.
    is_open = is_on_fat(record.path) and os.stat(record.path).st_mode & 0o077
    return beside_journal if is_open or _has_encrypted_volume(root) else on_esp


def install_guard(
    machine: Machine, files: Sequence[str], previous: BootEntry | None, deadline: int, log_path: str
) -> None:
    """The part that starts the timer comes last, so a guard is either whole or idle."""
    # Credentials reach only their own kernel, and guard its initrd too. Other units reach every version.
    condition = "" if files[0].endswith(".cred") else _unless_running_version(machine, previous)
    arguments = [machine.root.inside(log_path), *files]
    parts = [(guard, text) for guard in _NAMES for text in _units(guard, condition, deadline, arguments)]
    for path, (guard, text) in zip(files, parts):
        name = os.path.basename(path)
        data = _encrypt(machine, name.removesuffix(".cred"), text) if name.endswith(".cred") else text.encode()
        write = partial(durable.write_file, data=base64.b64decode(data) if guard == _RAW_NAME else data)
        change_in_each_view(machine.root, machine.root.resolve(path), write)


def start_guard(machine: Machine, deadline: int, log_path: str) -> None:
    """For a change that starts with no reboot. Both are gone after the reboot, so it needs no condition."""
    durable.remove_file(_CONFIRMED)
    for path, text in zip(RUN_FILES[:2], _units(_NAME, "", deadline, [machine.root.inside(log_path)])):
        durable.write_file(path, text.encode())
    extend_guard(machine, [f"{_NAME}.timer"], deadline)


def boot_file_guard(machine: Machine, arrived: Sequence[str], deadline: int, log_path: str) -> dict[str, bytes]:
    """The files of a guard that removes what has `arrived` for the next boot, and is idle once that is gone."""
    files, condition = (
        guard_files(machine, GuardKind.ETC, None),
        f"ConditionPathExists={arrived[0].replace('%', '%%')}\n",
    )
    service, timer, dummy, wants = _units(_NAME, condition, deadline, [machine.root.inside(log_path), *arrived])
    return {files[0]: service.encode(), files[1]: timer.encode(), files[-1]: wants.encode()}


def stop_guard(machine: Machine) -> None:
    if timers := ticking_timers(machine):
        durable.write_file(_CONFIRMED, b"")
        systemctl(machine, "stop", *timers)


def remove_guard(machine: Machine, files: Sequence[str]) -> None:
    """Takes it away for later boots. On a rejected version it ticks on, in case nobody comes to reboot the host."""
    for path in map(machine.root.resolve, reversed(files)):
        change_in_each_view(machine.root, path, durable.remove_file)
        if path.endswith((".cred", ".conf")):
            durable.remove_if_empty(os.path.dirname(path))


def extend_guard(machine: Machine, timers: Sequence[str], seconds: int) -> None:
    with open("/proc/uptime", encoding="ascii") as file:
        deadline = int(float(file.read().split()[0])) + seconds
    text = f"[Timer]\nOnBootSec=\nOnBootSec={deadline}\n"
    for timer in timers:
        durable.write_file(f"/run/systemd/system/{timer}.d/extended.conf", text.encode())
    systemctl(machine, "daemon-reload")
    systemctl(machine, "restart", *timers)


def ticking_timers(machine: Machine) -> list[str]:
    timers = [f"{guard}.timer" for guard in _NAMES]
    states = (
        systemctl(machine, "show", "--value", "--property=ActiveState", *timers) if has_manager(machine.root) else ""
    )
    return [timer for timer, state in zip(timers, states.split()) if state == "active"]


def _unless_running_version(machine: Machine, entry: BootEntry | None) -> str:
    """Nothing is known yet of what the new version calls itself, so either sign of another one will do."""
    release = os_release_fields(machine)
    key = "IMAGE_VERSION" if release.get("IMAGE_VERSION") else "VERSION_ID"
    version = re.sub(r"[^A-Za-z0-9.,_+~^-]", "?", release.get(key, ""))
    root_hash = root_hash_argument(entry.options or "") if entry else None
    by_kernel = f"ConditionKernelCommandLine=|!{root_hash}\n" if root_hash else ""
    return f"ConditionOSRelease=|{key}{'!$=' if '?' in version else '!='}{version}\n{by_kernel}"


def _units(guard: str, condition: str, deadline: int, arguments: Sequence[str]) -> list[str]:
    # With no default dependencies the timer outlives a boot that ends in the emergency shell.
    common = f"DefaultDependencies=no\nIgnoreOnIsolate=yes\nConditionPathExists=!{_CONFIRMED}\n{condition}"
    command = " ".join(map(_quote, ("-c", _LAST_WORDS, _NAME, *arguments)))
    return [
        f"[Unit]\nDescription=Leave a version that no rollout confirmed\n{common}"
        "SuccessAction=reboot\nFailureAction=reboot\n\n"
        f"[Service]\nType=oneshot\nTimeoutStartSec=60\nExecStart=-/bin/sh {command}\n",
        f"[Unit]\nDescription=Deadline for a rollout to confirm this version\n{common}\n"
        f"[Timer]\nOnBootSec={deadline}\nAccuracySec=1\n",
        f"[Unit]\nConditionPathExists={_CONFIRMED}\n",
        f"[Unit]\nWants={guard}.timer\n",
    ]


def _quote(word: str) -> str:
    escaped = re.sub(r'["\\\x00-\x1f]', lambda match: f"\\x{ord(match[0]):02x}", word)
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'


def _has_encrypted_volume(root: Root) -> bool:
    uuids = (root.read(f"/sys/block/{name}/dm/uuid") or b"" for name in root.names("/sys/block"))
    is_declared = re.search(rb"^[ \t]*[^#\s]", root.read("/etc/crypttab") or b"", re.MULTILINE)
    return bool(is_declared) or any(re.match(rb"CRYPT-(?!VERITY|INTEGRITY)", uuid) for uuid in uuids)


def _etc_is_shared(installation: Installation) -> bool:
    own = mounts_at("/etc")[-1:]
    lasting = all(mount.file_system not in ("tmpfs", "ramfs", "overlay") for mount in own or mounts_at("/")[-1:])
    return lasting and os.access("/etc", os.W_OK) and installation.replaces_only_usr


def _shared_directory(machine: Machine) -> str | None:
    given = machine.boot_loader.shared_directory if machine.boot_loader else None
    return given and os.path.normpath(given)


def _starts_shared_guard(machine: Machine) -> bool:
    """The running version stands in for the new one."""
    if not (shared := _shared_directory(machine)):
        return False
    shown = systemctl(machine, "show", "--property=WantedBy", "--property=RequiresMountsFor", _STARTER)
    facts = dict(re.findall(r"^(\w+)=(.*)", shown, re.MULTILINE))
    return bool(facts.get("WantedBy")) and shared in facts.get("RequiresMountsFor", "").split()


def _against_credentials(machine: Machine, booted: BootEntry | None) -> str:
    """The running version stands in for the new one, which cannot be asked."""
    if not (booted and booted.image and efi.read_variable(machine.root, "StubInfo")):
        return "it did not boot a unified kernel image"
    if sealed := sealing.against_credentials(machine.root):
        return sealed
    shown = systemctl(machine, "show", "--property=Version", "--property=InitRDTimestampMonotonic")
    facts = dict(re.findall(r"^(\w+)=v?([0-9]+)", shown, re.MULTILINE))
    if int(facts.get("Version", 0)) < _FIRST_SYSTEMD_WITH_UNIT_CREDENTIALS:
        return f"units in credentials need systemd {_FIRST_SYSTEMD_WITH_UNIT_CREDENTIALS}"
    if not int(facts.get("InitRDTimestampMonotonic", 0)):
        return "its initrd does not run systemd, which would pass credentials on"
    try:
        _encrypt(machine, _NAME, _NAME)
    except FleetError as error:
        return error.message
    return ""


def _encrypt(machine: Machine, name: str, text: str) -> bytes:
    """systemd takes no plain credentials from the ESP. It seals these to the TPM, if there is one."""
    program = find_program("systemd-creds")
    if not program:
        raise FleetError(ErrorCode.MISSING_PROGRAM, "systemd-creds is not installed")
    result = machine.run([program, "encrypt", "--with-key=auto-initrd", f"--name={name}", "-", "-"], text.encode())
    if result.status != 0:
        raise FleetError(ErrorCode.ROLLOUT_RISK, f"systemd-creds failed: {' '.join(result.stderr.split())}")
    return result.stdout
