"""The one exception that the collection raises on purpose."""

from __future__ import annotations

import errno

_CODES_BY_ERRNO = {
    errno.ENOSPC: ("no_space", "Free some space there and run again."),
    errno.EDQUOT: ("no_space", "Free some space there and run again."),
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
