"""Gives the archive for an architecture. Each is made once, however many forks ask for it."""

from __future__ import annotations

import contextlib
import fcntl
import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from ....module_utils._errors import ErrorCode, FleetError, os_errors_at
from ....module_utils._system.files import durable
from ..settings import Source
from . import recipe
from .apt_settings import read_apt_settings
from .debian import PUBLIC_MIRROR, SUITE, fetch_packages
from .foreign import ANY_ARCHITECTURE, convert
from .packing import Archive, as_archive

_OWN_ARCHIVE = "hand in an archive with imagefleet_runtime_archive"


def archive_for(architecture: str, source: Source, run_directory: str) -> Archive:
    """A failure is noted in `run_directory`, so that a mirror that does not answer is waited for only once a run."""
    if source.archives:
        return _handed_in(architecture, source)
    note = Path(run_directory, "runtime-" + hashlib.sha256(repr((architecture, source)).encode()).hexdigest())

    def make() -> Archive:
        if note.exists():
            code, message, hint = note.read_text(encoding="utf-8").split("\0")
            raise FleetError(ErrorCode(code), message, hint=hint)
        try:
            return _from_debian(architecture, source.mirror)
        except FleetError as error:
            note.write_text("\0".join((error.code, error.message, error.hint)), encoding="utf-8")
            raise

    return _cached(source, _debian_name(architecture), make)


def make_anew(architecture: str, source: Source, *, keep: bool) -> Archive:
    """From the packages that the mirror has now. With `keep` it replaces the one in the cache."""
    archive = _from_debian(architecture, source.mirror)
    if keep:
        with _locked(source, _debian_name(architecture)) as path:
            _store(path, archive)
    return archive


def _debian_name(architecture: str) -> str:
    return f"debian-{SUITE}-{recipe.REVISION}-{architecture}"


def _from_debian(architecture: str, mirror: str | None) -> Archive:
    port = recipe.PORTS.get(architecture)
    if not port:
        message = f"the runtime is made for {' and '.join(recipe.PORTS)}, not for {architecture}"
        raise FleetError(ErrorCode.NO_RUNTIME, message, hint=f"For this host, {_OWN_ARCHIVE}.")
    apt, errors = read_apt_settings(), []
    for url in [mirror] if mirror else dict.fromkeys((*apt.mirrors(), PUBLIC_MIRROR)):
        try:
            return recipe.assemble(fetch_packages(url, apt.proxy(url), port.name, recipe.PACKAGES), architecture)
        except FleetError as error:
            errors.append(error)
    raise FleetError(
        errors[0].code,
        "the controller cannot make the runtime: " + "; ".join(dict.fromkeys(error.message for error in errors)),
        hint=f"Name a Debian mirror in imagefleet_runtime_mirror, or {_OWN_ARCHIVE}.",
    )


def _handed_in(architecture: str, source: Source) -> Archive:
    others = []
    for path in source.archives:
        archive = _read_handed_in(path, source)
        if archive.description.architecture in (architecture, ANY_ARCHITECTURE):
            return archive
        others.append(f"{path} is for {archive.description.architecture}")
    hint = "List one archive for each architecture in imagefleet_runtime_archive."
    raise FleetError(ErrorCode.NO_RUNTIME, f"the host is {architecture}, but {' and '.join(others)}", hint=hint)


def _read_handed_in(path: str, source: Source) -> Archive:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        message = f"imagefleet_runtime_archive: {path} on the controller: {error.strerror}"
        raise FleetError(ErrorCode.INVALID_OPTION, message) from None
    name = f"own-{recipe.REVISION}-{hashlib.sha256(content).hexdigest()[:32]}"
    return _cached(source, name, lambda: convert(content, path))


def _cached(source: Source, name: str, make: Callable[[], Archive]) -> Archive:
    with _locked(source, name) as path:
        with contextlib.suppress(FileNotFoundError):
            archive = as_archive(path.read_bytes(), str(path))
            if archive and path.with_suffix(".sha256").read_bytes().startswith(archive.sha256.encode()):
                return archive
        archive = make()
        _store(path, archive)
        return archive


def _store(path: Path, archive: Archive) -> None:
    durable.write_file(str(path), archive.content)
    durable.write_file(str(path.with_suffix(".sha256")), f"{archive.sha256}  {path.name}\n".encode())


@contextlib.contextmanager
def _locked(source: Source, name: str) -> Iterator[Path]:
    try:
        os.makedirs(source.cache, mode=0o700, exist_ok=True)
        descriptor = os.open(source.cache, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        message = f"the controller cannot keep the runtime in {source.cache}: {error.strerror}"
        raise FleetError(
            ErrorCode.NO_RUNTIME, message, hint="Name another folder in imagefleet_runtime_cache."
        ) from None
    try:
        with os_errors_at(source.cache):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield Path(source.cache, f"{name}.tgz")
    finally:
        os.close(descriptor)
