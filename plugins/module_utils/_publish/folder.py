"""A served folder, and a memory of its files' hashes."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping

from .._errors import ErrorCode, FleetError
from .._formats.manifest import MANIFEST_NAME, MAX_MANIFEST_SIZE, Manifest, parse_manifest
from .._payload.manifests import SIGNATURE_NAMES
from .._payload.sink import read_region
from .._payload.values import Region
from .._system.files import durable
from .._system.files.lock import host_lock
from .._system.files.root import Root, read_file

_CACHE_NAME = ".imagefleet-hashes.json"
_CACHE_FORMAT = 1
_PARTIAL_PREFIX = ".#partial."


def is_bookkeeping(name: str) -> bool:
    """Hidden files include uploads that rsync has not finished."""
    return name.startswith((".", MANIFEST_NAME)) or "/." in name


@contextlib.contextmanager
def open_folder(path: str, *, lock_timeout: float, check_mode: bool) -> Iterator[Folder]:
    with host_lock(Root(path), lock_timeout) if not check_mode else contextlib.nullcontext():
        folder = Folder(path)
        try:
            yield folder
        finally:
            if not check_mode:
                folder.save_hashes()


class Folder:
    def __init__(self, path: str) -> None:
        self.path = os.path.realpath(path)
        self.hashed: list[str] = []
        self._saved = self._load_hashes()
        self._known = dict(self._saved)

    def path_of(self, name: str) -> str:
        """The name itself may be a symlink, but no directory on the way to it may lead out."""
        path = os.path.join(self.path, name)
        if "/" in name and not os.path.realpath(os.path.dirname(path)).startswith(self.path + "/"):
            raise FleetError(ErrorCode.IO_ERROR, f"{path} is outside {self.path}, through a symlink")
        return path

    def has(self, name: str) -> bool:
        return os.path.isfile(self.path_of(name))

    def read(self, name: str) -> bytes | None:
        return read_file(self.path_of(name), limit=MAX_MANIFEST_SIZE)

    def manifest(self) -> Manifest:
        """What was published before. A manifest that cannot be read counts as empty, since it is being replaced."""
        try:
            return parse_manifest(self.read(MANIFEST_NAME) or b"", MANIFEST_NAME)
        except FleetError:
            return Manifest({}, None, ())

    def sha256(self, name: str) -> str:
        path, stamp = self.path_of(name), self._stamp(name)
        entry = self._known.get(name)
        if entry and entry[:-1] == stamp:
            return str(entry[-1])
        digest = hashlib.sha256()
        for chunk in read_region(Region(path, 0, stamp[0])):
            digest.update(chunk)
        if self._stamp(name) != stamp:
            raise self.still_changing(name)
        self.hashed.append(name)
        self.remember(name, digest.hexdigest())
        return digest.hexdigest()

    def still_changing(self, name: str) -> FleetError:
        return FleetError(
            ErrorCode.IO_ERROR,
            f"{self.path_of(name)} changed while it was read",
            hint="Run again when its upload is complete.",
        )

    def remember(self, name: str, sha256: str) -> None:
        self._known[name] = [*self._stamp(name), sha256]

    def start_file(self, name: str) -> str:
        """A private place for the file's content. What a killed run left there is kept."""
        partial = self._partial(name)
        os.close(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600))
        return partial

    def finish_file(self, name: str) -> None:
        partial, path = self._partial(name), self.path_of(name)
        durable.set_mode(partial, 0o644)
        durable.sync_path(partial)
        durable.make_directories(os.path.dirname(path))
        durable.rename(partial, path)

    def drop_partial(self, name: str) -> None:
        durable.remove_file(self._partial(name))

    def drop_all_partials(self) -> None:
        for name in os.listdir(self.path):
            if name.startswith(_PARTIAL_PREFIX):
                durable.remove_file(self.path_of(name))

    def remove(self, name: str) -> None:
        durable.remove_file(self.path_of(name))
        durable.prune_directories(os.path.dirname(self.path_of(name)), stop_at=self.path)

    def has_manifest(self, files: Mapping[str, bytes]) -> bool:
        return all(self.read(name) == files.get(name) for name in (MANIFEST_NAME, *SIGNATURE_NAMES))

    def replace_manifest(self, files: Mapping[str, bytes]) -> None:
        """`files` has the manifest and its signatures. Any other signature would be of an older manifest."""
        for name in sorted(files, key=lambda name: name == MANIFEST_NAME):
            durable.write_file(self.path_of(name), files[name])
        for name in set(SIGNATURE_NAMES) - set(files):
            self.remove(name)

    def save_hashes(self) -> None:
        known = {name: entry for name, entry in self._known.items() if os.path.isfile(os.path.join(self.path, name))}
        if known != self._saved:
            content = json.dumps({"format": _CACHE_FORMAT, "files": known}, sort_keys=True).encode()
            with contextlib.suppress(OSError):
                durable.write_file(self.path_of(_CACHE_NAME), content, mode=0o600)

    def _load_hashes(self) -> dict[str, list[int | str]]:
        try:
            cache = json.loads(self.read(_CACHE_NAME) or b"")
            files = cache["files"].items() if cache["format"] == _CACHE_FORMAT else ()
            return {name: entry for name, entry in files if isinstance(entry, list) and len(entry[-1]) == 64}
        except (OSError, FleetError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            return {}

    def _stamp(self, name: str) -> list[int]:
        """Tools put the modification time back, but nothing can do so with the time of the last change."""
        details = os.stat(self.path_of(name))
        return [details.st_size, details.st_mtime_ns, details.st_ctime_ns, details.st_ino]

    def _partial(self, name: str) -> str:
        return self.path_of(_PARTIAL_PREFIX + hashlib.sha256(name.encode()).hexdigest()[:32])
