"""dm-verity devices, set up by the host's veritysetup or systemd-veritysetup."""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
import struct
import tempfile
from collections.abc import Iterator

from ..._errors import ErrorCode, FleetError
from ..files.root import list_directory
from ..machine import Machine, find_program

_SYSTEMD_VERITYSETUP = "/usr/lib/systemd/systemd-veritysetup"
_OUR_DEVICE = re.compile(r"imagefleet-([0-9]+)-[0-9a-f]+")
_DM_DEV_REMOVE, _DM_DEFERRED_REMOVE = 0xC138FD04, 1 << 17
_DM_TABLE_STATUS, _DM_WHOLE_TABLE = 0xC138FD0C, 1 << 4
_TABLE_SIZE = 16 << 10
# struct dm_ioctl, of which we fill in: interface version, size, flags and name.
_DM_REQUEST = struct.Struct("=3II12xI16x128s136x")


@contextlib.contextmanager
def verity_device(
    machine: Machine, data: str, hashes: str, root_hash: str, signature: bytes | None
) -> Iterator[tuple[str, bool]]:
    """Gives the device's path, and whether `signature` is by a key that the kernel trusts.

    Mount the device before the block ends to keep it. The kernel removes it when its last user goes.
    """
    _remove_orphans()
    name = f"imagefleet-{os.getpid()}-{os.urandom(6).hex()}"
    try:
        signed = signature is not None and _open_signed(machine, name, data, hashes, root_hash, signature)
        if not os.path.exists(f"/dev/mapper/{name}") and (problem := _open(machine, name, data, hashes, root_hash)):
            raise FleetError(ErrorCode.INVALID_IMAGE, f"its verity data cannot be used: {problem}")
        yield f"/dev/mapper/{name}", signed
    finally:
        _remove_when_unused(name)


def _open_signed(machine: Machine, name: str, data: str, hashes: str, root_hash: str, signature: bytes) -> bool:
    """Offers the signature to the kernel, which may insist on one. Returns whether it is trusted."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(signature)
        file.flush()
        opened = not _open(machine, name, data, hashes, root_hash, file.name)
    # veritysetup fails if the kernel refuses the signature, but systemd-veritysetup may go on without it.
    return opened and (find_program("veritysetup") is not None or b" root_hash_sig_key_desc " in _table(name))


def _open(machine: Machine, name: str, data: str, hashes: str, root_hash: str, signature_path: str = "") -> str:
    """Returns what went wrong, if anything."""
    if program := find_program("veritysetup"):
        command = [program, "open", data, name, hashes, root_hash]
        signature_option = "--root-hash-signature="
    elif os.access(_SYSTEMD_VERITYSETUP, os.X_OK):
        command = [_SYSTEMD_VERITYSETUP, "attach", name, data, hashes, root_hash]
        signature_option = "root-hash-signature="
    else:
        raise FleetError(
            ErrorCode.MISSING_PROGRAM, "it needs verity, and the host has no veritysetup or systemd-veritysetup"
        )
    result = machine.run([*command, signature_option + signature_path] if signature_path else command)
    if result.status == 0:
        return ""
    _remove_when_unused(name)
    return " ".join(result.stderr.split()).rstrip(".") or f"{command[0]} exited with {result.status}"


def _table(name: str) -> bytes:
    """The parameters of a device, as the kernel has accepted them. Empty if it does not tell."""
    request = bytearray(
        _DM_REQUEST.pack(4, 0, 0, _TABLE_SIZE, _DM_WHOLE_TABLE, name.encode()).ljust(_TABLE_SIZE, b"\0")
    )
    with contextlib.suppress(OSError), open("/dev/mapper/control", "rb", buffering=0) as control:
        fcntl.ioctl(control, _DM_TABLE_STATUS, request)
    return bytes(request[_DM_REQUEST.size :])


def _remove_orphans() -> None:
    """A run that was killed between opening a device and marking it for removal leaves it behind."""
    for name in list_directory("/dev/mapper"):
        match = _OUR_DEVICE.fullmatch(name)
        if match and not os.path.exists(f"/proc/{match[1]}"):
            _remove_when_unused(name)


def _remove_when_unused(name: str) -> None:
    request = _DM_REQUEST.pack(4, 0, 0, _DM_REQUEST.size, _DM_DEFERRED_REMOVE, name.encode())
    # It fails only if there is no such device, or no device-mapper.
    with contextlib.suppress(OSError), open("/dev/mapper/control", "rb", buffering=0) as control:
        fcntl.ioctl(control, _DM_DEV_REMOVE, request)
