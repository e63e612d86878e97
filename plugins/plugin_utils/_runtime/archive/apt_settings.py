"""The Debian mirror and the proxy that the controller's own apt uses, if it has one."""

from __future__ import annotations

import contextlib
import glob
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import urlsplit

# Other archives have suites named stable too, but seldom one named after a release with a component named main.
_DEBIAN_SUITES = {"bullseye", "bookworm", "trixie", "forky", "duke", "sid"}
_ROLLING_SUITES = {"oldstable", "stable", "testing", "unstable"}


@dataclass(frozen=True)
class AptSettings:
    """The keys of `options` are in lower case."""

    options: dict[str, str]

    def mirrors(self) -> list[str]:
        found = []
        for path in (self._path("sourcelist"), *sorted(glob.glob(glob.escape(self._path("sourceparts")) + "/*"))):
            read = _stanzas if path.endswith(".sources") else _lines if path.endswith(".list") else None
            for uris, suites, components in read(_text(path)) if read else ():
                for uri in uris if "main" in components else ():
                    known = _DEBIAN_SUITES | _ROLLING_SUITES if uri.rstrip("/").endswith("/debian") else _DEBIAN_SUITES
                    if known.intersection(suites):
                        found += _expanded(uri)
        return list(dict.fromkeys(uri.rstrip("/") for uri in found if uri.startswith(("http:", "https:", "file:"))))

    def proxy(self, url: str) -> str | None:
        """DIRECT for none at all. With None, the environment decides."""
        parts = urlsplit(url)
        hosts = (f"::{parts.hostname}", "")
        keys = (f"acquire::{scheme}::proxy{host}" for scheme in (parts.scheme, "http") for host in hosts)
        return next(filter(None, map(self.options.get, keys)), None)

    def _path(self, name: str) -> str:
        parts = [self.options.get(key, "") for key in ("dir", "dir::etc", f"dir::etc::{name}")]
        return os.path.join(*parts) if parts[-1] else os.devnull


def read_apt_settings() -> AptSettings:
    program = shutil.which("apt-config")
    if not program:
        return AptSettings({})
    dump = subprocess.run([program, "dump"], stdin=subprocess.DEVNULL, capture_output=True, check=False).stdout
    pairs = re.findall(r'^(\S+) "(.*)";$', dump.decode(errors="replace"), re.MULTILINE)
    return AptSettings({key.lower(): value for key, value in pairs})


_Entry = tuple[list[str], list[str], list[str]]


def _lines(text: str) -> Iterator[_Entry]:
    for uri, suite, components in re.findall(r"^[ \t]*deb[ \t]+(?:\[.*?\][ \t]*)?(\S+)[ \t]+(\S+)(.*)", text, re.M):
        yield [uri], [suite], components.split()


def _stanzas(text: str) -> Iterator[_Entry]:
    for stanza in re.split(r"\n\s*\n", text):
        pairs = re.findall(r"^([\w-]+):(.*(?:\n[ \t].*)*)", stanza, re.MULTILINE)
        fields = {key.lower(): value.split() for key, value in pairs}
        if "deb" in fields.get("types", ()) and fields.get("enabled") != ["no"]:
            yield fields.get("uris", []), fields.get("suites", []), fields.get("components", [])


def _expanded(uri: str) -> list[str]:
    """Debian's cloud images name a file that lists the mirrors."""
    if uri.startswith("mirror+file:"):
        return re.findall(r"^\S+", _text(urlsplit(uri).path), re.MULTILINE)
    return [uri]


def _text(path: str) -> str:
    """Without its comments. Empty if it cannot be read."""
    with contextlib.suppress(OSError), open(path, encoding="utf-8", errors="replace") as file:
        return re.sub(r"[ \t]#.*", "", re.sub(r"^#.*\n?", "", file.read(), flags=re.MULTILINE))
    return ""
