"""The downloader on its own, with a scratch root and a slot to write to."""

import functools
import hashlib
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.delta_index import side_file_names
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.downloader import Downloader
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.options import DownloadOptions
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.values import Destination, Payload, Region
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.digest import has_digest
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.root import Root
from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import CommandResult, Machine
from support.repository import add_side_files

MIB = 1 << 20
BLOCK = 4096
OLD = b"\xa5"
MARGIN = 8192


def noise(size, seed="noise"):
    return hashlib.shake_128(str(seed).encode()).digest(size)


def text_like(size, seed="text"):
    """Compresses to about a half."""
    return noise(size // 2 + 1, seed).hex().encode()[:size]


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def publish_with_side_files(repository, data):
    """As the payload "image". Returns the paths of the index and the data file."""
    (repository.path / "image").write_bytes(data)
    for path in Path(_side_files_of(bytes(data)).name).iterdir():
        shutil.copy(path, repository.path)
    repository.publish({})
    return [repository.path / name for name in side_file_names(sha256(data))]


@functools.lru_cache(maxsize=2)
def _side_files_of(data):
    """A folder with them alone. Many tests in a row serve the same image."""
    folder = tempfile.TemporaryDirectory()
    image = Path(folder.name, "image")
    image.write_bytes(data)
    add_side_files(image)
    image.unlink()
    return folder


def refusal(code, call, *arguments, **options):
    """The message of the error that the call must raise."""
    with pytest.raises(FleetError) as caught:
        call(*arguments, **options)
    assert caught.value.code == code, caught.value
    return str(caught.value)


def run_program(argv, stdin=None):
    process = subprocess.run(argv, input=stdin or b"", capture_output=True, timeout=60)
    return CommandResult(process.returncode, process.stdout, process.stderr.decode())


class Client:
    """Each call is a run of its own. The slot lies in a disk that is full of old bytes."""

    def __init__(self, host, *, capacity=8 * MIB, **options):
        self.host = host
        self.options = {"download_retries": 2, "http_backend": "builtin", **options}
        self.warnings = []
        self.machine = Machine(Root(str(host.root)), run_program, self.warnings.append)
        self.disk = host.write("/slot.img", OLD * (capacity + 2 * MARGIN))
        self.slot = Destination(str(self.disk), MARGIN, capacity, "the slot")
        self.bytes_downloaded = 0

    def downloader(self, **options):
        return Downloader(self.machine, DownloadOptions.from_params({**self.options, **options}))

    def listing(self, url, *, verify=True, **options):
        with self.downloader(**options) as downloader:
            return downloader.listing(url, verify=verify)

    def install(self, url, name, *, seeds=(), decompress=True, destination=None, measures=False, **options):
        """Returns the bytes that were installed. With `measures` it first asks for `sizes`, as an update does."""
        destination = destination or self.slot
        files = [self.host.write(f"/seed{number}", seed) for number, seed in enumerate(seeds)]
        regions = [Region(str(file), 0, file.stat().st_size) for file in files]
        with self.downloader(**options) as downloader:
            try:
                payload = downloader.listing(url, verify=True)[name] if url else Payload(name, name, None)
                self.sizes = downloader.sizes(payload, decompress=decompress) if measures else None
                written = downloader.write(payload, destination, decompress=decompress, seeds=regions)
            finally:
                self.bytes_downloaded = downloader.bytes_downloaded
                disk = self.disk.read_bytes()
                assert disk[:MARGIN] == disk[-MARGIN:] == OLD * MARGIN
        return self.holds(written, destination)

    def holds(self, written, destination=None):
        """The bytes at the destination, which must be those that `written` describes."""
        destination = destination or self.slot
        with open(destination.path, "rb") as file:
            file.seek(destination.offset)
            content = file.read(written.size if destination.capacity else -1)
        assert written.size == len(content)
        assert has_digest(destination.path, destination.offset, written.size, written.digest)
        return content

    def install_bytes(self, data, **options):
        """From a local file."""
        return self.install(None, str(self.host.write("/source", data)), **options)

    def read_stream(self, url, name, size=-1, **options):
        with self.downloader(**options) as downloader:
            content = downloader.stream(downloader.listing(url, verify=True)[name], lambda file: file.read(size))
            self.bytes_downloaded = downloader.bytes_downloaded
        return content
