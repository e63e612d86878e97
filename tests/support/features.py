"""A vendor who ships features and components as real extension images."""

import hashlib
import os
import stat
from pathlib import Path

from support.engine import define_file
from support.extensions import make_image, mounts_below

INSTALLED = {"sysext": "/var/lib/extensions", "confext": "/var/lib/confexts"}


class Vendor:
    def __init__(self, host, repository, scratch):
        self.host, self.repository, self.scratch = host, repository, Path(scratch)

    def build(self, name, version="1", *, kind="sysext", files=None, **contents):
        """By default the image has one file, named after it, that holds its version."""
        files = files or {f"usr/share/{name}" if kind == "sysext" else f"etc/{name}": version}
        return make_image(self.scratch / "built.raw", name, kind=kind, files=files, **contents).read_bytes()

    def feature(self, name, *versions, kind="sysext", default=False, transfer=None, target=None, **contents):
        self.host.write(f"/usr/lib/sysupdate.d/{name}.feature", f"[Feature]\nEnabled={default}\n")
        self.transfer(
            name, transfer={"Features": name, **(transfer or {})}, **{"Path": INSTALLED[kind], **(target or {})}
        )
        self.release(name, *(versions or "1"), kind=kind, **contents)

    def component(self, name, **target):
        target = {"Path": f"/var/lib/{name}", "CurrentSymlink": f"/etc/extensions/{name}.raw", **target}
        self.transfer(name, directory=f"/usr/lib/sysupdate.{name}.d", **target)

    def transfer(self, name, **definition):
        define_file(self.host, self.repository.url, f"50-{name}", pattern=f"{name}_@v.raw", **definition)

    def release(self, name, *versions, content=None, **contents):
        self.repository.publish({f"{name}_{one}.raw": content or self.build(name, one, **contents) for one in versions})

    def image(self, name, version="1", *, content=None, **contents):
        """An entry of sysext_images."""
        content = content or self.build(name, version, **contents)
        checksum = hashlib.sha256(content).hexdigest()
        (self.repository.path / checksum).write_bytes(content)
        kind = contents.get("kind", "sysext")
        return {"name": name, "kind": kind, "url": self.repository.url + checksum, "checksum": checksum}


def whole_state(host):
    """Every file with its mode and owner, and which very overlay is mounted where."""
    files = {}
    for path, content in host.snapshot().items():
        # A whiteout shows in the listing of a directory that only one layer has.
        if os.path.lexists(host.path(path)) and not _is_bookkeeping(path):
            status = host.path(path).lstat()
            files[path] = content, stat.filemode(status.st_mode), status.st_uid
    return files, [(path, os.stat(host.path(path)).st_dev) for path in mounts_below(host.root)]


def _is_bookkeeping(path):
    """An overlay copies up the directories above whatever was written to it, even for a moment."""
    return path.startswith("var/lib/extensions.mutable/") and path.count("/") > 3
