"""The one exception that the collection raises on purpose."""

from __future__ import annotations

import contextlib
import errno
from collections.abc import Iterator

from ._secrets import Secrets
from ._values import Word


class ErrorCode(Word):
    """docs/errors.md says what each means. A released code never changes."""

    # Any module
    INVALID_OPTION = "invalid_option"
    INVALID_TEXT = "invalid_text"
    NO_OS_RELEASE = "no_os_release"
    LIMIT_EXCEEDED = "limit_exceeded"
    LOCKED = "locked"
    PERMISSION_DENIED = "permission_denied"
    READ_ONLY = "read_only"
    NO_SPACE = "no_space"
    IO_ERROR = "io_error"
    MISSING_PROGRAM = "missing_program"
    MISSING_LIBRARY = "missing_library"
    NO_RUNTIME = "no_runtime"

    # Downloads and publishing
    INVALID_URL = "invalid_url"
    DOWNLOAD_FAILED = "download_failed"
    NO_KEYRING = "no_keyring"
    INVALID_KEYRING = "invalid_keyring"
    MISSING_SIGNATURE = "missing_signature"
    BAD_SIGNATURE = "bad_signature"
    INVALID_MANIFEST = "invalid_manifest"
    MANIFEST_EXPIRED = "manifest_expired"
    CHECKSUM_MISMATCH = "checksum_mismatch"
    INVALID_PAYLOAD = "invalid_payload"
    INVALID_ARCHIVE = "invalid_archive"
    INVALID_INDEX = "invalid_index"
    SIGNING_FAILED = "signing_failed"

    # Updates and features
    INVALID_DEFINITION = "invalid_definition"
    NO_TRANSFERS = "no_transfers"
    VERSION_UNAVAILABLE = "version_unavailable"
    VERSION_OBSOLETE = "version_obsolete"
    VERSION_PROTECTED = "version_protected"
    VERSION_REVOKED = "version_revoked"
    INVALID_TARGET = "invalid_target"
    INVALID_GPT = "invalid_gpt"
    NO_FREE_SLOT = "no_free_slot"
    PAYLOAD_TOO_LARGE = "payload_too_large"
    LABEL_TOO_LONG = "label_too_long"
    IN_USE = "in_use"
    TARGET_CHANGED = "target_changed"
    COMPONENT_DISABLED = "component_disabled"
    COMPONENT_CONFLICT = "component_conflict"
    SEALED_DISK = "sealed_disk"
    UNKNOWN_FEATURE = "unknown_feature"
    FEATURE_MASKED = "feature_masked"
    FEATURE_OVERRIDDEN = "feature_overridden"

    # Extensions
    BROKEN_EXTENSION = "broken_extension"
    INVALID_IMAGE = "invalid_image"
    NO_EXTENSION_RELEASE = "no_extension_release"
    INVALID_WRITE_DIRECTORY = "invalid_write_directory"
    INVALID_UNIT = "invalid_unit"
    EXTENSION_SHADOWED = "extension_shadowed"
    HIDES_FILES = "hides_files"
    MOUNT_FAILED = "mount_failed"
    SERVICE_FAILED = "service_failed"

    # Booting and rollouts
    NO_BOOT_ENTRY = "no_boot_entry"
    AMBIGUOUS_BOOT_ENTRY = "ambiguous_boot_entry"
    NO_BOOT_PROFILE = "no_boot_profile"
    UNKNOWN_BOOT_LOADER = "unknown_boot_loader"
    NO_EFI_VARIABLES = "no_efi_variables"
    INVALID_BOOT_ENVIRONMENT = "invalid_boot_environment"
    NO_COMMON_VERSION = "no_common_version"
    ROLLOUT_RISK = "rollout_risk"
    MARKED_BAD = "marked_bad"
    UNHEALTHY = "unhealthy"
    HOOK_FAILED = "hook_failed"
    REBOOT_FAILED = "reboot_failed"
    NO_FALLBACK = "no_fallback"
    MODULE_FAILED = "module_failed"
    INVALID_RECORD = "invalid_record"


_CODES_BY_ERRNO = {
    errno.ENOSPC: (ErrorCode.NO_SPACE, "Free some space there and run again."),
    errno.EDQUOT: (ErrorCode.NO_SPACE, "Free some space there and run again."),
    errno.EIO: (ErrorCode.IO_ERROR, "See the kernel log. After a power cut, an ESP may need fsck.fat."),
    errno.EROFS: (ErrorCode.READ_ONLY, "Make it writable and run again."),
    errno.EACCES: (ErrorCode.PERMISSION_DENIED, "Run the task with become: true."),
    errno.EPERM: (ErrorCode.PERMISSION_DENIED, "Run the task with become: true, and check for immutable files."),
}


class FleetError(Exception):
    """A failure for the operator to read: what and where, then what to do.

    It may be shown anywhere, on the controller too, so it never holds a URL's password or a private key.
    """

    def __init__(self, code: ErrorCode, message: str, *, hint: str = "") -> None:
        message, hint = map(Secrets().mask, (message, hint))
        super().__init__(f"{message}. {hint}" if hint else message)
        self.code = code
        self.message = message
        self.hint = hint


def from_os_error(error: OSError, where: str = "") -> FleetError:
    code, hint = _CODES_BY_ERRNO.get(error.errno or 0, (ErrorCode.IO_ERROR, ""))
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
