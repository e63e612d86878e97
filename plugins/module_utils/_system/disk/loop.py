"""Read-only loop devices that the kernel frees by itself when their last user goes."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import struct
import time
from collections.abc import Iterator

from ..._errors import ErrorCode, FleetError

_LOOP_CONFIGURE, _LOOP_CTL_GET_FREE = 0x4C0A, 0x4C82
_READ_ONLY, _AUTOCLEAR = 1, 4
# struct loop_config, of which we fill in: file descriptor, offset, size limit, flags and file name.
_CONFIG = struct.Struct("=I4x24xQQ12xI64s112x64x")
_ATTEMPTS = 100


@contextlib.contextmanager
def loop_device(path: str, offset: int = 0, size: int = 0) -> Iterator[str]:
    """Gives the device's path. Mount it before the block ends to keep it. A size of 0 means all the rest."""
    with open(path, "rb") as file:
        config = _CONFIG.pack(file.fileno(), offset, size, _READ_ONLY | _AUTOCLEAR, os.fsencode(path)[:63])
        try:
            device, descriptor = _claim(config)
        except OSError as error:
            raise FleetError(
                ErrorCode.MOUNT_FAILED,
                f"no loop device could be set up for {path}: {error.strerror}",
                hint="This needs root, /dev/loop-control and Linux 5.8 or later.",
            ) from error
    try:
        yield device
    finally:
        os.close(descriptor)


def _claim(config: bytes) -> tuple[str, int]:
    attempt = 0
    while True:
        attempt += 1
        with open("/dev/loop-control", "rb", buffering=0) as control:
            device = f"/dev/loop{fcntl.ioctl(control, _LOOP_CTL_GET_FREE)}"
        try:
            with open(device, "rb", buffering=0) as loop:
                fcntl.ioctl(loop, _LOOP_CONFIGURE, config)
                return device, os.dup(loop.fileno())
        except OSError as error:
            # Another process may take or delete the free device first.
            if error.errno not in (errno.EBUSY, errno.ENXIO, errno.ENOENT) or attempt == _ATTEMPTS:
                raise
            time.sleep(0.001 * attempt)
