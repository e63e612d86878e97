"""Files that only a boot takes up, such as the addons of a UKI, and whether the running system started without them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

from .files import durable
from .files.root import Root
from .store import Store

# A boot empties /run, and so ends the wait.
RECORD = "/run/imagefleet-reboot.json"
_STORE = Store(1, lambda record: (record["booted"], dict(record["files"])))


def awaits_reboot(root: Root, booted: str | None) -> bool:
    """A file that came and went again since the boot does not count."""
    return any(root.has(path) != was_there for path, was_there in _at_boot(root, booted).items())


def record_before(root: Root, booted: str | None, changing: Iterable[str]) -> bytes:
    """The record as it must be before the real paths `changing` come or go."""
    files = {**{path: root.has(path) for path in map(root.inside, changing)}, **_at_boot(root, booted)}
    return _STORE.encode({"booted": booted, "files": dict(sorted(files.items()))})


def remember_boot_files(root: Root, booted: str | None, changing: Iterable[str]) -> None:
    with contextlib.suppress(OSError):
        durable.write_file(root.resolve(RECORD), record_before(root, booted, changing))


def _at_boot(root: Root, booted: str | None) -> dict[str, bool]:
    version, files = _STORE.read_in(root, RECORD) or (None, {})
    return files if version == booted else {}
