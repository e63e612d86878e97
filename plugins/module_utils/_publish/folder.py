"""A served folder. New files are staged under hidden names, and get their own only when all are on the disk."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping

from .._errors import ErrorCode, FleetError, os_errors_at
from .._formats.manifest import MANIFEST_NAME, MAX_MANIFEST_SIZE, Manifest, parse_manifest
from .._formats.releases.facts import Facts, is_facts_file, merge_facts, parse_facts
from .._payload.manifests import SIGNATURE_NAMES
from .._payload.sink import read_region
from .._payload.values import Region
from .._system.files import durable
from .._system.files.lock import host_lock
from .._system.files.root import Root, list_directory, read_file
from .._system.files.trees import sync_file_system
from .record import RECORD_NAME, load_record, stamp_of

PUBLIC_MODE = 0o644
_PARTIAL_PREFIX = ".#partial."
# For more files than this, one sync of the whole file system is quicker.
_MOST_SINGLE_SYNCS = 32


@contextlib.contextmanager
def open_folder(path: str, *, lock_timeout: float, check_mode: bool) -> Iterator[Folder]:
    """In check mode the folder need not exist. Only after a failed download is anything left staged."""
    if os.path.exists(path) and not os.path.isdir(path):
        raise FleetError(ErrorCode.INVALID_OPTION, f"path {path} is not a directory")
    if check_mode:
        yield Folder(path)
        return
    durable.make_directories(os.path.realpath(path))
    with host_lock(Root(path), lock_timeout):
        folder = Folder(path)
        try:
            yield folder
        except (FleetError, OSError) as error:
            with contextlib.suppress(FleetError, OSError):
                if not (isinstance(error, FleetError) and error.code == ErrorCode.DOWNLOAD_FAILED):
                    folder.drop_all_partials()
                folder.save_record()
            raise
        folder.drop_all_partials()
        with contextlib.suppress(OSError):
            folder.save_record()


class Folder:
    def __init__(self, path: str) -> None:
        self.path = os.path.realpath(path)
        self._prefix = os.path.join(self.path, "")
        self.hashed: list[str] = []
        self.manifest = self._read_manifest()
        self.record = load_record(self.path, self.manifest.hashes)
        self._saved = self.record.encode()
        self._staged: dict[str, str] = {}

    def path_of(self, name: str) -> str:
        """The name itself may be a symlink, but no directory on the way to it may lead out."""
        if "/" not in name:
            return self._prefix + name
        path = os.path.join(self.path, name)
        if not os.path.realpath(os.path.dirname(path)).startswith(self.path + "/"):
            raise FleetError(ErrorCode.IO_ERROR, f"{path} is outside {self.path}, through a symlink")
        return path

    def newest_path_of(self, name: str) -> str:
        """That of the staged file, if there is one."""
        return self.partial_of(name) if name in self._staged else self.path_of(name)

    def names(self) -> list[str]:
        return list_directory(self.path)

    def has(self, name: str) -> bool:
        return os.path.isfile(self.path_of(name))

    def read(self, name: str) -> bytes | None:
        return read_file(self.path_of(name), limit=MAX_MANIFEST_SIZE)

    def facts(self) -> Facts | None:
        """None if the manifest lists a file of facts that is missing or damaged. Without one listed, any here count."""
        listed = {name: sha256 for name, sha256 in self.manifest.hashes.items() if is_facts_file(name)}
        contents = {name: self.read(name) or b"" for name in listed or filter(is_facts_file, self.names())}
        if any(hashlib.sha256(contents[name]).hexdigest() != sha256 for name, sha256 in listed.items()):
            return None
        return merge_facts(parse_facts(content, self.path_of(name)) for name, content in contents.items())

    def sha256(self, name: str) -> str:
        """Of the staged file, if there is one."""
        if name in self._staged:
            return self._staged[name]
        path = self.path_of(name)
        stamp, entry = stamp_of(path), self.record.files.get(name)
        if entry and entry[:-1] == stamp:
            return str(entry[-1])
        digest = hashlib.sha256()
        for chunk in read_region(Region(path, 0, stamp[0])):
            digest.update(chunk)
        if stamp_of(path) != stamp:
            raise self.still_changing(name)
        self.hashed.append(name)
        self.record.files[name] = [*stamp, digest.hexdigest()]
        return digest.hexdigest()

    def still_changing(self, name: str) -> FleetError:
        return FleetError(
            ErrorCode.IO_ERROR,
            f"{self.path_of(name)} changed while it was read",
            hint="Run again when its upload is complete.",
        )

    def start_file(self, name: str) -> str:
        """A private place for the file's content. What a killed run left there is kept."""
        partial = self.partial_of(name)
        try:
            os.close(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600))
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.path_of(name)) from error
        return partial

    def finish_file(self, name: str, sha256: str, mode: int = PUBLIC_MODE) -> None:
        durable.set_mode(self.partial_of(name), mode)
        self._staged[name] = sha256

    def stage(self, name: str, content: bytes, mode: int = PUBLIC_MODE) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self.partial_of(name))
        with os_errors_at(self.path_of(name)), open(self.start_file(name), "wb") as file:
            file.write(content)
        self.finish_file(name, hashlib.sha256(content).hexdigest(), mode)

    def partial_of(self, name: str) -> str:
        return self._prefix + _partial_name(name)

    def has_manifest(self, files: Mapping[str, bytes]) -> bool:
        return all(self.read(name) == files.get(name) for name in (*files, *SIGNATURE_NAMES))

    def commit(self, manifest_files: Mapping[str, bytes] | None = None) -> None:
        """Names what is staged, and then `manifest_files`: the facts, the signatures and last the manifest itself.

        All is written before the first rename, so a full disk changes nothing that hosts see.
        """
        files = manifest_files or {}
        signatures = [name for name in files if name.startswith(f"{MANIFEST_NAME}.")]
        steps = [*self._staged, *filter(is_facts_file, files)], signatures, [MANIFEST_NAME] if files else []
        for name, content in files.items():
            self.stage(name, content)
        self._sync({name: self.partial_of(name) for name in self._staged})
        if files:
            self.save_record()
        for names in steps:
            self._rename(names)
        # Any other signature, or file of facts, is of an older manifest.
        current = files or {*self.manifest.hashes, *SIGNATURE_NAMES}
        beside = (name for name in self.names() if name in SIGNATURE_NAMES or is_facts_file(name))
        self.remove(name for name in beside if name not in current)

    def adopt_staged_manifest(self, content: bytes, *, check_mode: bool) -> None:
        """Takes the last step of a run that was killed between the signature and the manifest."""
        self.manifest = parse_manifest(content, MANIFEST_NAME)
        if not check_mode:
            durable.rename(self.partial_of(MANIFEST_NAME), self.path_of(MANIFEST_NAME))

    def remove(self, names: Iterable[str]) -> None:
        paths = [self.path_of(name) for name in names]
        for path in paths:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path)
        for directory in sorted({os.path.dirname(path) for path in paths}, reverse=True):
            with contextlib.suppress(FileNotFoundError):
                durable.sync_path(directory)
            durable.prune_directories(directory, stop_at=self.path)

    def drop_all_partials(self) -> None:
        self._staged.clear()
        prefixes = _PARTIAL_PREFIX, durable.TEMPORARY_PREFIX + RECORD_NAME
        self.remove(name for name in self.names() if name.startswith(prefixes))

    def save_record(self) -> None:
        files = self.record.files
        self.record.files = {name: files[name] for name in files if os.path.isfile(os.path.join(self.path, name))}
        content = self.record.encode()
        if content != self._saved:
            durable.write_file(self.path_of(RECORD_NAME), content, mode=0o600)
            self._saved = content

    def _read_manifest(self) -> Manifest:
        """What was published before. A manifest that cannot be read counts as empty, since it is being replaced."""
        try:
            return parse_manifest(self.read(MANIFEST_NAME) or b"", MANIFEST_NAME)
        except FleetError:
            return parse_manifest(b"", MANIFEST_NAME)

    def _rename(self, names: list[str]) -> None:
        paths = {name: self.path_of(name) for name in names}
        for name, path in paths.items():
            durable.make_directories(os.path.dirname(path))
            # To replace a file takes more care on FAT, and a sync of its own.
            (durable.rename if os.path.lexists(path) else os.rename)(self.partial_of(name), path)
            self.record.files[name] = [*stamp_of(path), self._staged.pop(name)]
        self._sync(paths)

    def _sync(self, paths: Mapping[str, str]) -> None:
        """The directories come first, and the files also after a rename, as FAT needs it."""
        if len(paths) > _MOST_SINGLE_SYNCS:
            sync_file_system(self.path)
            return
        for directory in {os.path.dirname(path) for path in paths.values()}:
            durable.sync_path(directory)
        for name, path in paths.items():
            with os_errors_at(self.path_of(name)):
                durable.sync_path(path)


@functools.cache
def _partial_name(name: str) -> str:
    return _PARTIAL_PREFIX + hashlib.sha256(os.fsencode(name)).hexdigest()[:32]
