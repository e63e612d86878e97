"""Signing keys, and a signed repository on loopback."""

import bz2
import gzip
import hashlib
import lzma
import tempfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from ansible_collections.imagefleet.linux.plugins.module_utils._publish.folder import Folder
from ansible_collections.imagefleet.linux.plugins.module_utils._publish.side_files import align_access, stage_side_files
from support.tools import require, run

COMPRESSORS = {
    ".xz": partial(lzma.compress, preset=0),
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".zst": lambda data: run("zstd", "-c", input=data, text=False).stdout,
}


class Signer:
    def __init__(self, name="release"):
        require("gpg")
        # The agent's socket path has a short limit, which pytest's directories can pass.
        self._directory = tempfile.TemporaryDirectory(prefix="gnupg-")
        self.home = Path(self._directory.name)
        self.key_id = f"{name}@example.invalid"
        self.gpg("--passphrase=", "--quick-generate-key", self.key_id, "ed25519", "sign", "never")
        self.keyring = self.home / "exported.gpg"
        self.gpg("--output", self.keyring, "--export")

    def gpg(self, *arguments, **options):
        return run("gpg", "--homedir", self.home, "--batch", "--yes", *arguments, **options)

    def sign(self, path):
        self.gpg("--output", f"{path}.gpg", "--detach-sign", path)

    def close(self):
        run("gpgconf", "--homedir", self.home, "--kill", "all")
        self._directory.cleanup()


class Repository:
    """A served folder. `requests` lists the method and path of all that was asked."""

    def __init__(self, path, signer):
        self.path = Path(path)
        self.path.mkdir(parents=True, exist_ok=True)
        self.signer = signer
        self.requests = requests = []

        class Handler(SimpleHTTPRequestHandler):
            def log_request(self, *_):
                requests.append((self.command, self.path))

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=str(self.path)))
        self._server.handle_error = lambda *_: None
        self.url = f"http://127.0.0.1:{self._server.server_port}/"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def publish(self, files):
        """Adds files, compressed as their suffixes say, and signs a new manifest."""
        for name, content in files.items():
            (self.path / name).write_bytes(COMPRESSORS.get(Path(name).suffix, bytes)(content))
        payloads = sorted(path for path in self.path.iterdir() if not path.name.startswith("SHA256SUMS"))
        self.sign_manifest("".join(f"{hashlib.sha256(p.read_bytes()).hexdigest()}  {p.name}\n" for p in payloads))

    def sign_manifest(self, content):
        manifest = self.path / "SHA256SUMS"
        manifest.write_bytes(content.encode() if isinstance(content, str) else content)
        self.signer.sign(manifest)

    def downloads(self):
        """The names of the payloads fetched so far."""
        return [path[1:] for method, path in self.requests if method == "GET" and "SHA256SUMS" not in path]

    def close(self):
        self._server.shutdown()
        self._server.server_close()


def add_side_files(path):
    """Beside the payload at `path`, and in no manifest."""
    folder, digest = Folder(str(path.parent)), hashlib.sha256(path.read_bytes()).hexdigest()
    stage_side_files(folder, path.name, digest)
    align_access(folder, {path.name: digest}, [f"delta1={digest}.index", f"delta1={digest}.data"], check_mode=False)
    folder.commit()
