"""Our own drop-ins for the boot service: their names, and the settings that earlier runs have put into them."""

from __future__ import annotations

from ..._errors import ErrorCode, FleetError
from ..._system.files.planned import Special, with_edits
from ..._system.files.root import Root
from ..._system.machine import Machine
from ..._system.units import ADMIN_UNITS, read_assignments
from ..definitions.kinds import Kind
from ..definitions.settings import Overrides, Settings
from .boot_service import configured_settings

# systemd skips a section whose name starts with X-. It holds what was asked for, apart from the vendor's arguments.
OWN_SECTION = "X-Imagefleet"
_FORMAT = "1"


def own_drop_ins(kind: Kind) -> tuple[str, str]:
    """Ours, whose name sorts after any that a vendor is likely to choose, and the one that release 1.0.0 wrote."""
    return f"{_directory(kind)}/zz-imagefleet.conf", f"{_directory(kind)}/50-imagefleet.conf"


def without_own_drop_ins(root: Root, kind: Kind) -> Root:
    return with_edits(root, dict.fromkeys(own_drop_ins(kind), Special.ABSENT))


def mask_drop_in(kind: Kind, name: str) -> str:
    return f"{_directory(kind)}/50-imagefleet-mask-{name}.conf"


def own_section(asked: Overrides) -> list[str]:
    lines = [f"{name}={str(value).lower()}" for name, value in asked.given.items()]
    return [f"format={_FORMAT}", *lines] if lines else []


def read_own_settings(machine: Machine, kind: Kind, vendor: Settings) -> list[tuple[Overrides, str]]:
    """Each with its file, the old one first."""
    root = machine.root
    path, old_path = own_drop_ins(kind)
    values = {line.key: line.value for line in read_assignments(root, path) if line.section == OWN_SECTION}
    if values.get("format", _FORMAT) != _FORMAT:
        raise FleetError(
            ErrorCode.INVALID_UNIT,
            f"{root.resolve(path)} was written by a later release of the collection",
            hint="Use that release, or remove the file.",
        )
    found = {root.resolve(old_path): _old_values(machine, kind, old_path, vendor), root.resolve(path): values}
    return [(Overrides.parse(each, f"{file}:"), file) for file, each in found.items()]


def _old_values(machine: Machine, kind: Kind, path: str, vendor: Settings) -> dict[str, str]:
    names = {
        kind.variable("MUTABLE_MODE"): "mutable",
        "--noexec": "noexec",
        "--force": "force",
        "--image-policy": "image_policy",
    }
    words = (word.partition("=") for line in read_assignments(machine.root, path) for word in line.value.split())
    values = {names[name]: value or "yes" for name, dummy, value in words if name in names}
    # Release 1.0.0 also copied the policy of sysext.conf, which must not come to win over a vendor's command line.
    if vendor.image_policy and values.get("image_policy") == configured_settings(machine, kind).settings.image_policy:
        values.pop("image_policy", None)
    return values


def _directory(kind: Kind) -> str:
    return f"{ADMIN_UNITS}/{kind.service}.d"
