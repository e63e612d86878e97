"""The publisher, the mirror and promotion in this process. The modules have tests of their own."""

import json
import os
import shutil
from pathlib import Path

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError, as_fleet_error
from ansible_collections.imagefleet.linux.plugins.module_utils._publish import mirror, promote, publish
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.root import Root
from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import Machine
from ansible_collections.imagefleet.linux.plugins.module_utils._values import plain
from support.downloads import run_program
from support.repository import COMPRESSORS

PATTERNS = ["os_@v.raw", "os_@v.efi"]
RECORD = ".imagefleet-hashes.json"
_DEFAULTS = {"patterns": [], "lock_timeout": 30, "download_retries": 0, "http_backend": "builtin"}


class Site:
    """A folder, and the calls that change it. `options` go to each of them."""

    def __init__(self, path, signer, **options):
        self.path, self.signer, self.options = Path(path), signer, options
        self.url = self.path.as_uri()

    def add(self, *names, content=None):
        """Each file holds its own name, unless told otherwise, and is compressed as that says."""
        self.path.mkdir(parents=True, exist_ok=True)
        for name in names:
            data = os.fsencode(name) if content is None else content
            (self.path / name).write_bytes(COMPRESSORS.get(os.path.splitext(name)[1], bytes)(data))
        return self

    def release(self, *versions):
        return self.add(*(pattern.replace("@v", version) for version in versions for pattern in PATTERNS))

    def publish(self, **options):
        return self._call(publish.publish, publish.PublishOptions, {"delta": False, **self._key}, options)

    def promote(self, source, version, **options):
        defaults = {"src": source.url, "keyring": source.signer.keyring, "version": version, "delta": True}
        return self._call(promote.promote, promote.PromoteOptions, {**defaults, **self._key}, options)

    def mirror(self, source, **options):
        defaults = {"url": source.url, "keyring": source.signer.keyring, "verify": True, "prune": False}
        defaults |= {"versions": [], "include": [], "exclude": []}
        return self._call(mirror.mirror, mirror.MirrorOptions, defaults, options)

    def refusal(self, code, call, *arguments, **options):
        """The message. Nothing but the hidden record may have changed."""
        before = self.contents()
        with pytest.raises((FleetError, OSError)) as caught:
            call(*arguments, **options)
        error = as_fleet_error(caught.value)
        assert error.code == code, error
        assert self.contents() == before
        return str(error)

    def contents(self):
        files = (path for path in self.path.rglob("*") if path.is_file() and path.name != RECORD)
        return {str(path.relative_to(self.path)): path.read_bytes() for path in files}

    def manifest(self):
        lines = (self.path / "SHA256SUMS").read_text().splitlines()
        return {line[66:]: line[:64] for line in lines}

    def listed(self):
        return payloads(self.manifest())

    def held(self):
        return payloads(self.contents())

    def facts(self):
        [name] = (name for name in self.manifest() if name.startswith("releases1="))
        return json.loads((self.path / name).read_bytes())

    def copy(self, path, *globs):
        """Another folder, with what matches any of `globs`, or else with all."""
        path.mkdir(exist_ok=True)
        for file in (file for glob in globs or ["*"] for file in self.path.glob(glob)):
            shutil.copy2(file, path)
        return Site(path, self.signer, **self.options)

    @property
    def _key(self):
        return {"signing_key": self.signer.key_id, "gnupg_home": self.signer.home}

    def _call(self, work, kind, defaults, options):
        params = {**_DEFAULTS, "path": self.path, **defaults, **self.options, **options}
        params = {name: str(value) if isinstance(value, Path) else value for name, value in params.items()}
        warnings = []
        machine = Machine(Root(str(self.signer.home)), run_program, warnings.append)
        result = work(machine, kind.from_params(params), check_mode=params.get("check_mode", False))
        return {**plain(result), "warnings": list(dict.fromkeys(warnings))}


def payloads(names):
    return sorted(name for name in names if not name.startswith((".", "SHA256SUMS", "delta1", "releases1", "BEST-")))


def files_of(*versions):
    return sorted(pattern.replace("@v", version) for version in versions for pattern in PATTERNS)
