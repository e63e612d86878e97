"""Seeded sets of features, images and settings, declared one after another. SCENARIOS=100 runs more."""

import os
import random
import re
import shutil

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from support.engine import configure
from support.extension_service import ADMIN_UNITS, BootService, install_systemd, visible_state
from support.features import whole_state
from support.tools import THOROUGH

KINDS = ("sysext", "confext")
FEATURES = ("devel", "debug", "driver")
FLAWS = {
    "for another version": {"release": "ID=foobar\nVERSION_ID=8\n"},
    "junk": {"content": b"junk" * 100},
    "hides": {"files": {"usr/sbin/tool": "", "etc/link/file": ""}},
}


class Declarations:
    def __init__(self, seed, host, vendor, *, has_links):
        self.random, self.host, self.vendor = random.Random(seed), host, vendor
        for directory, link in (("/usr/bin", "/usr/sbin"), ("/etc/real", "/etc/link")):
            host.write(f"{directory}/file")
            host.path(link).symlink_to(os.path.basename(directory))
        host.write("/opt/file")
        self.kinds = {name: self.random.choice((*KINDS, "sysext")) for name in (*FEATURES, "a", "b")}
        for name in FEATURES:
            kind = self.kinds[name]
            directory = "/etc/extensions" if kind == "sysext" else "/var/lib/confexts"
            linked = {"Path": f"/var/lib/{name}", "CurrentSymlink": f"{directory}/{name}.raw"}
            vendor.feature(
                name,
                kind=kind,
                default=self._maybe(),
                transfer={"ProtectVersion": "%A"} if self._maybe() else {},
                target=linked if has_links and self._maybe() else {},
                **self._flaw(0.1),
            )

    def next(self):
        switches = {name: self._maybe(0.6) for name in FEATURES}
        features = switches if self._maybe() else [name for name in FEATURES if switches[name]]
        images = [self._image(name) for name in "ab" if self._maybe(0.6)]
        return {"features": features, "extensions": {"images": images, **{kind: self._settings() for kind in KINDS}}}

    def _image(self, name):
        state = self.random.choice(("present", "present", "present", "masked", "absent"))
        image = self.vendor.image(name, self.random.choice("12"), kind=self.kinds[name], **self._flaw(0.2))
        return {**image, "state": state}

    def _settings(self):
        choices = {
            "mutable": ("no", "yes", "ephemeral"),
            "noexec": (True, False),
            "force": (True, False),
            "image_policy": ("default", "*", "*", "root=signed+absent:usr=signed+absent"),
            "state": ("merged", "merged", "unmerged"),
        }
        return {name: self.random.choice(values) for name, values in choices.items() if self._maybe(0.2)}

    def _flaw(self, chance):
        return self.random.choice(list(FLAWS.values())) if self._maybe(chance) else {}

    def _maybe(self, chance=0.4):
        return self.random.random() < chance


def boot(host, merge, release):
    """What the manager does with the two services is done here, and real systemd merges."""
    for kind in KINDS:
        merge(kind=kind, state="unmerged")
    shutil.rmtree(host.path("/run"), ignore_errors=True)
    for kind in KINDS:
        if host.path(f"{ADMIN_UNITS}/sysinit.target.wants/systemd-{kind}.service").is_symlink():
            service = BootService(host, kind, release)
            if service.conditions_hold():
                for drop_in in host.root.glob(f"etc/systemd/system/systemd-{kind}.service.d/*"):
                    for directory in re.findall("^RuntimeDirectory=(.*)", drop_in.read_text(), re.MULTILINE):
                        host.path(f"/run/{directory}").mkdir(parents=True)
                process = service.start()
                assert process.returncode == 0, process.stderr


def merged_state(host):
    """A boot empties /run."""
    files, mounts = visible_state(host)
    return {path: it for path, it in files.items() if not path.startswith("run")}, mounts


@pytest.mark.parametrize("seed", range(int(os.environ.get("SCENARIOS", 4 if THOROUGH else 1))))
def test_check_mode_failures_reruns_and_boots(host, vendor, merge, systemd, release, seed, record_property):
    install_systemd(host, release)
    # With --root, systemd 257 follows no link to an image.
    declarations, outcomes = Declarations(f"{seed} {release}", host, vendor, has_links=release > 257), []
    for _ in range(4):
        declared, before = declarations.next(), whole_state(host)
        try:
            foreseen = configure(host, **declared, check_mode=True)
        except FleetError:
            foreseen = None
        assert whole_state(host) == before
        try:
            result = configure(host, **declared)
        except FleetError as error:
            assert whole_state(host) == before and str(error).endswith("Nothing was changed.")
            outcomes.append(error.code.value)
            continue
        assert foreseen and (foreseen["actions"], foreseen["files"]) == (result["actions"], result["files"])
        assert foreseen["changed"] == result["changed"] and foreseen["extensions"] == result["extensions"]
        after = whole_state(host)
        again = configure(host, **declared)
        assert not again["changed"] and whole_state(host) == after, again
        if any("boot" in warning for warning in result["warnings"]):
            outcomes.append("said otherwise")
            continue
        ours = merged_state(host)
        boot(host, merge, release)
        files, mounts = merged_state(host)
        assert (files.items() ^ ours[0].items(), mounts) == (set(), ours[1]), declared
        outcomes.append("booted alike")
    record_property("outcomes", outcomes)
