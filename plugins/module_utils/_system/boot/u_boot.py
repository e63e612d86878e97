"""U-Boot, through the environment that fw_env.config describes."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import stat
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from ..._errors import ErrorCode, FleetError, os_errors_at
from ..._formats.boot.u_boot_env import Copy, Place, copy_in_use, parse_config, wrong_checksum
from ..disk.block import Device
from ..files import durable
from ..files.lock import DEFAULT_LOCK_TIMEOUT, wait_for_lock
from ..files.root import read_file
from ..files.writable import require_writable
from ..machine import find_program
from .environment import Changes, Entries, EnvironmentLoader

_FLASH = re.compile(r"/dev/(mtd|ubi)")
# The two fw_printenv say one of these, go on with a built-in environment, and end with success.
_UNREADABLE = re.compile(r"^(Warning: Bad CRC|Cannot read environment)", re.MULTILINE)
_TOOLS_LOCK = "/var/lock/fw_printenv.lock"
# The shipped script reads it when a single copy was torn.
_SPARE_DEFAULT = "default.env"


class UBoot(EnvironmentLoader):
    def write(self, wanted: Entries, *, check_mode: bool = False) -> None:
        super().write(wanted, check_mode=check_mode)
        if wanted.default and self.options.shared_directory and not check_mode:
            path = self._machine.root.resolve(f"{self.options.shared_directory}/{_SPARE_DEFAULT}")
            text = f"{self.options.default_variable}={wanted.default}\n".encode(errors="surrogateescape")
            try:
                if read_file(path) != text:
                    durable.write_file(path, text)
                    self._show_to_loader(os.path.dirname(path))
            except OSError as error:
                self._machine.warn(f"{path}, the spare copy of the default entry, is out of date: {error.strerror}")

    def _variables(self) -> Mapping[str, str]:
        places = self._places()
        return self._ask_tools(places) if self._is_flash(places) else self._copy_in_use(places).variables

    def _change(self, changes: Changes, *, check_mode: bool) -> None:
        places = self._places()
        if self._is_flash(places):
            _program("fw_setenv")
            for name, value in () if check_mode else changes.items():
                self._run_tool("fw_setenv", places, name, *([value] if value else []))
            return
        with contextlib.nullcontext() if check_mode else self._tools_lock():
            index, content = self._copy_in_use(places).changed(changes, self._config)
            place = _located(places[index])
            if os.path.isfile(place.device):
                require_writable(place.device)
            if check_mode:
                return
            if len(places) == 1 and _replace_file(place, content):
                self._show_to_loader(os.path.dirname(place.device))
            else:
                _write_in_place(place, content)

    def _files(self) -> Sequence[str]:
        return [place.device for place in self._places() if os.path.isfile(place.device)]

    def against_clearing(self) -> str:
        """U-Boot writes wherever it reads."""
        return ""

    def against_script(self) -> str:
        """The script may be built into U-Boot, or lie on any partition."""
        return ""

    @property
    def _config(self) -> str:
        return self.options.environment or "/etc/fw_env.config"

    def _places(self) -> list[Place]:
        root = self._machine.root
        data = root.read(self._config)
        if data is None:
            hint = "It says where U-Boot keeps its environment. Name another file as environment of boot_loader."
            raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, f"there is no {self._config}", hint=hint)
        places = parse_config(data.decode("utf-8-sig", "surrogateescape"), self._config)
        return [replace(place, device=root.resolve(place.device)) for place in places]

    def _copy_in_use(self, places: Sequence[Place]) -> Copy:
        places = list(map(_located, places))
        first, last = places[0], places[-1]
        share_device = first is not last and os.path.samefile(first.device, last.device)
        if share_device and abs(first.offset - last.offset) < first.size:
            raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, f"the two copies in {self._config} overlap")
        return copy_in_use(list(map(_read, places)), self._config)

    @contextlib.contextmanager
    def _tools_lock(self) -> Iterator[None]:
        """Keeps a change by fw_setenv from falling between the read and the write."""
        path = self._machine.root.resolve(_TOOLS_LOCK)
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644)
                stack.callback(os.close, descriptor)
                if not wait_for_lock(descriptor, DEFAULT_LOCK_TIMEOUT):
                    raise FleetError(ErrorCode.LOCKED, f"another program holds {path}")
            yield

    # Raw flash has erase blocks, bad blocks and flags of its own, which the host's tools know.

    def _is_flash(self, places: Sequence[Place]) -> bool:
        return any(_FLASH.match(self._machine.root.inside(place.device)) for place in places)

    def _ask_tools(self, places: Sequence[Place]) -> dict[str, str]:
        """A value may have several lines, so the listing only tells which names to ask for."""
        listing = self._run_tool("fw_printenv", places)
        names = self.options.default_variable, self.options.next_variable
        listed = (name for name in names if re.search(f"^{name}=", listing, re.MULTILINE))
        return {name: self._run_tool("fw_printenv", places, "-n", name).removesuffix("\n") for name in listed}

    def _run_tool(self, name: str, places: Sequence[Place], *arguments: str) -> str:
        with contextlib.ExitStack() as stack:
            config = self._config
            if not self._machine.root.is_live:
                # The root's own file would lead the tool to this machine's flash.
                file = stack.enter_context(tempfile.NamedTemporaryFile("w"))
                file.writelines(f"{place}\n" for place in places)
                file.flush()
                config = file.name
            result = self._machine.run([_program(name), "-c", config, *arguments])
        output = result.stdout.decode(errors="surrogateescape")
        if _UNREADABLE.search(f"{result.stderr}\n{output}"):
            raise wrong_checksum(self._config)
        if result.status != 0:
            cause = f"{name} failed on {self._config}: {' '.join(result.stderr.split()) or f'status {result.status}'}"
            raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, cause)
        return output


def _program(name: str) -> str:
    if not (program := find_program(name)):
        cause = f"U-Boot's environment is on raw flash, and {name} is not installed"
        raise FleetError(ErrorCode.MISSING_PROGRAM, cause, hint="Add libubootenv's tools to the image.")
    return program


def _located(place: Place) -> Place:
    """With its offset counted from the start."""
    mode = os.stat(place.device).st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISBLK(mode)):
        raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, f"{place.device} is no file, block device, MTD or UBI")
    with open(place.device, "rb") as file:
        size = file.seek(0, os.SEEK_END)
    offset = place.offset + size if place.offset < 0 else place.offset
    if not 0 <= offset <= size - place.size:
        raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, f"the environment at {place} lies past the device's end")
    return replace(place, offset=offset)


def _read(place: Place) -> bytes:
    with os_errors_at(place.device), open(place.device, "rb") as file:
        file.seek(place.offset)
        return file.read(place.size)


def _replace_file(place: Place, content: bytes) -> bool:
    """U-Boot finds a file by its name, so that can be replaced in one step. But the way back must need no room."""
    status = os.stat(place.device)
    if not stat.S_ISREG(status.st_mode) or status.st_size != place.size:
        return False
    try:
        durable.write_file(place.device, content, mode=stat.S_IMODE(status.st_mode))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        return False
    return True


def _write_in_place(place: Place, content: bytes) -> None:
    status = os.stat(place.device)
    with os_errors_at(place.device), _unprotected(status), open(place.device, "r+b", buffering=0) as file:
        # The less is written, the less can be torn. A small environment differs only in its first sector.
        old = _read(place)
        ends = (end for end in range(512, place.size + 512, 512) if content[end - 512 : end] != old[end - 512 : end])
        durable.write_all(file.fileno(), content[: max(ends, default=0)], place.offset)
        os.fsync(file.fileno())


@contextlib.contextmanager
def _unprotected(status: os.stat_result) -> Iterator[None]:
    """The kernel keeps the boot partitions of an eMMC read-only until it is told otherwise."""
    device = Device.numbered(status.st_rdev) if stat.S_ISBLK(status.st_mode) else None
    if not device or device.attribute("force_ro") != "1":
        yield
        return
    with open(os.path.join(device.directory, "force_ro"), "wb", buffering=0) as switch:
        switch.write(b"0")
        try:
            yield
        finally:
            switch.write(b"1")
