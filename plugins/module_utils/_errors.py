"""The one exception that the collection raises on purpose."""

from __future__ import annotations

import contextlib
import errno
from collections.abc import Iterator

_CODES_BY_ERRNO = {
    errno.ENOSPC: ("no_space", "Free some space there and run again."),
    errno.EDQUOT: ("no_space", "Free some space there and run again."),
    errno.EIO: ("io_error", "See the kernel log. After a power cut, an ESP may need fsck.fat."),
    errno.EROFS: ("read_only", "Make it writable and run again."),
    errno.EACCES: ("permission_denied", "Run the task with become: true."),
    errno.EPERM: ("permission_denied", "Run the task with become: true, and check for immutable files."),
}


class FleetError(Exception):
    """A failure for the operator to read: what and where, then what to do. `code` is listed in docs/errors.md."""

    def __init__(self, code: str, message: str, *, hint: str = "") -> None:
        super().__init__(f"{message}. {hint}" if hint else message)
        self.code = code
        self.message = message
        self.hint = hint


def from_os_error(error: OSError, where: str = "") -> FleetError:
    code, hint = _CODES_BY_ERRNO.get(error.errno or 0, ("io_error", ""))
    place = where or error.filename
    cause = error.strerror or str(error)
    return FleetError(code, f"{place}: {cause}" if place else cause, hint=hint)


def as_fleet_error(error: FleetError | OSError) -> FleetError:
    return error if isinstance(error, FleetError) else from_os_error(error)


@contextlib.contextmanager
def os_errors_at(place: str) -> Iterator[None]:
    """A call on a descriptor fails without a path, so `place` stands in for it."""
    try:
        yield
    except OSError as error:
        raise from_os_error(error, error.filename or place) from error
