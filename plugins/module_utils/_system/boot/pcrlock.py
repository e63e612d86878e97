"""The policy of systemd-pcrlock, which says in which boots the TPM unlocks a disk."""

from __future__ import annotations

import contextlib
import json

from ..._errors import FleetError
from ..files.root import Root
from ..varlink import is_bound

POLICY = "/var/lib/systemd/pcrlock.json"
NOTIFY_DIRECTORY = "/run/systemd/sysupdate/notify"
RENEWAL_SOCKET = "io.systemd.PCRLock"
# The firmware measures a UKI into the first, and the UKI its own sections into the second.
_KERNEL_PCRS = (4, 11)


def kernel_values(root: Root) -> dict[int, set[str]] | None:
    """The values that the policy admits, for each register that changes with the kernel. None if it is unreadable."""
    with contextlib.suppress(FleetError, OSError, ValueError, KeyError, TypeError, RecursionError):
        data = root.read(POLICY)
        entries = [] if data is None else json.loads(data)["pcrValues"] or []
        return {entry["pcr"]: set(entry["values"]) for entry in entries if entry["pcr"] in _KERNEL_PCRS}
    return None


def sealed_disk_risk(root: Root) -> str | None:
    """Why a new kernel might not get the key of the disk, or None."""
    values = kernel_values(root)
    if values == {} or is_bound(root.resolve(f"{NOTIFY_DIRECTORY}/{RENEWAL_SOCKET}")):
        return None
    return (
        f"the TPM policy in {POLICY} {'admits only the kernels that it lists' if values else 'cannot be read'}, "
        "and nothing renews it after an update, so a new kernel may not unlock the disk. "
        "Enable systemd-sysupdate-notify-pcrlock.socket, or run systemd-pcrlock make-policy before the reboot"
    )
