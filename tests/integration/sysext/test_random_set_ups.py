"""Seeded set-ups of the boot service, merged by its own command line and by the modules. SCENARIOS=300 runs more."""

import os
import random
from functools import partial

import pytest

from support.extension_service import ADMIN_UNITS, VENDOR_UNITS, BootService, install_systemd, visible_state
from support.extensions import mounts_below
from support.tools import THOROUGH

MODES = ("no", "auto", "yes", "import", "ephemeral", "ephemeral-import")
POLICIES = ("root=verity+absent:usr=verity+absent", "root=unprotected+absent:usr=unprotected+absent", "*")
MOUNT_OPTIONS = ("noatime", "nosuid,xino=off", "metacopy=on,redirect_dir=on", "noexec", "exec,nodiratime", "")
HIERARCHIES = {
    "sysext": ("/usr", "/usr/:/opt", "/opt:/usr:/srv", "/usr/local/bin:/usr/bin:/usr/lib", "/usr/lib:/usr/share:/opt"),
    "confext": ("/etc", "/etc:/srv", "/etc/app:/etc/extension-release.d"),
}
DIRECTORIES = {
    "sysext": ("usr/bin", "usr/lib", "usr/share", "usr/local/bin", "opt", "srv"),
    "confext": ("etc", "etc/app", "srv"),
}


class SetUp:
    def __init__(self, seed, host, extensions):
        self.random, self.host = random.Random(seed), host
        self.kind = self.random.choice(("sysext", "sysext", "confext"))
        self._add_files(extensions)
        for _ in range(self.random.randrange(4)):
            self._add_drop_in()
        for _ in range(self.random.randrange(3)):
            self._add_config_file()

    def task(self):
        choices = {"mutable": MODES, "noexec": (True, False), "force": (True, False), "image_policy": POLICIES[1:]}
        return {name: self.random.choice(values) for name, values in choices.items() if self._maybe()}

    def _maybe(self, chance=0.4):
        return self.random.random() < chance

    def _add_files(self, extensions):
        directories = DIRECTORIES[self.kind]
        for directory in directories:
            if self._maybe(0.7):
                self.host.write(f"/{directory}/shared", "host")
            elif self._maybe():
                self.host.path(directory).mkdir(parents=True, exist_ok=True)
        for directory in ("usr", "opt", "etc", "usr.bin", "usr.lib", "etc.app"):
            if self._maybe(0.3):
                self.host.write(f"/var/lib/extensions.mutable/{directory}/routed", directory)
        for name in self.random.sample(("a9", "a10", "b", "c"), self.random.choice((0, 1, 2, 2, 3))):
            files = {f"{each}/{file}": name for each in directories for file in (name, "shared") if self._maybe()}
            make = extensions.image if self._maybe(0.3) else extensions.directory
            make(name, kind=self.kind, files=files, release="ID=other\n" if self._maybe(0.2) else "ID=_any\n")

    def _add_drop_in(self):
        directory = self.random.choice((ADMIN_UNITS, VENDOR_UNITS, "/usr/local/lib/systemd/system"))
        owner = self.random.choice((*[f"systemd-{self.kind}.service"] * 4, "systemd-.service", "service"))
        path = f"{directory}/{owner}.d/{self.random.choice(('10-a.conf', '60-b.conf', 'vendor.conf', 'x.conf.off'))}"
        makers = (self._variable, self._variable, self._command, self._command, self._environment_file, self._reset)
        lines = [self.random.choice(makers)() for _ in range(self.random.randint(1, 3))]
        self.host.write(path, "\n".join(["[Service]", "# set by the vendor", *lines, ""]))

    def _add_config_file(self):
        directory = self.random.choice(("/etc/systemd", "/usr/lib/systemd"))
        path = f"{directory}/{self.kind}.conf{self.random.choice(('', '.d/10-a.conf', '.d/20-b.conf'))}"
        line = f"ImagePolicy={self.random.choice(POLICIES)}" if self._maybe(0.3) else f"Mutable={self._mode()}"
        self.host.write(path, f"[{'SysExt' if self.kind == 'sysext' else 'ConfExt'}]\n{line}\n")

    def _mode(self):
        return self.random.choice((*MODES, "true", "0"))

    def _assignment(self):
        values = {
            "MUTABLE_MODE": self._mode(),
            "HIERARCHIES": self.random.choice(HIERARCHIES[self.kind]),
            "OVERLAYFS_MOUNT_OPTIONS": self.random.choice(MOUNT_OPTIONS),
        }
        name = self.random.choice(list(values))
        return f"SYSTEMD_{self.kind.upper()}_{name}", values[name]

    def _variable(self):
        form = self.random.choice(("{}={}", '"{}={}"', "OTHER=1 \\\n  {}='{}'"))
        return "Environment=" + form.format(*self._assignment())

    def _environment_file(self):
        path = f"/etc/default/{self.random.choice('ab')}"
        if self._maybe(0.8):
            self.host.write(path, '# a remark\n{}="{}"\n'.format(*self._assignment()))
        return f"EnvironmentFile=-{path}"

    def _reset(self):
        return self.random.choice(("Environment=", "EnvironmentFile=", f"UnsetEnvironment={self._assignment()[0]}"))

    def _command(self):
        forms = (
            f"--mutable={self._mode()}",
            f"--mutable {self._mode()}",
            f"--noexec={self.random.choice(('yes', 'false'))}",
            f'--image-policy="{self.random.choice(POLICIES)}"',
            "--force",
            "--no-reload",
            "$FLAGS",
            "--mutable=${MODE}",
        )
        words = [*self.random.sample(forms, self.random.randrange(4)), self.random.choice(("refresh", "merge"))]
        self.random.shuffle(words)
        program = self.random.choice(("", "/usr/bin/", "-/usr/bin/", "/usr/bin/env ")) + f"systemd-{self.kind}"
        # The file keeps these two set, whatever a later Environment= takes back.
        self.host.write("/etc/default/flags", f'FLAGS="--force --noexec=yes"\nMODE={self._mode()}\n')
        self.host.write(f"{VENDOR_UNITS}/service.d/y.conf", "[Service]\nEnvironmentFile=/etc/default/flags\n")
        return f"ExecStart=\nExecStart={program} {' '.join(words)}"


# In 39 a boot fails although there is no extension, and in 165 it takes an image that we refuse.
@pytest.mark.parametrize("seed", sorted({*range(int(os.environ.get("SCENARIOS", 8 if THOROUGH else 1))), 39, 165}))
def test_a_merge_is_the_one_that_a_boot_makes(
    host, extensions, systemd, release, merge, configure_here, seed, record_property
):
    install_systemd(host, release)
    set_up = SetUp(seed, host, extensions)
    kind = set_up.kind
    merge = partial(merge, kind=kind)

    def compare_with_a_boot(result, again):
        ours = visible_state(host)
        merge(state="unmerged")
        assert mounts_below(host.root) == []
        # systemd merges nothing where we skip an image that the policy refuses, and before 259 it lacks that of a file.
        for name in (each["name"] for each in result["skipped_extensions"] if each["status"] == "broken"):
            is_read = release >= 259 or f"/{kind}.conf" not in result["setting_origins"]["image_policy"]
            before = host.names("/")
            assert bool(BootService(host, kind, release).start().returncode) or not is_read
            merge(state="unmerged")
            # A boot that took the image has made the hierarchies that it adds to.
            for made in set(host.names("/")) - set(before):
                host.path(made).rmdir()
            next(host.root.glob(f"var/lib/*/{name}.raw")).unlink()
            record_property("difference", "policy")
        process = BootService(host, kind, release).start()
        if process.returncode:
            assert any("systemd fails the whole merge" in text for text in again()["warnings"]), process.stderr
            record_property("difference", "empty hierarchy")
        else:
            assert visible_state(host) == ours
            record_property("equal", len(ours[1]))
            assert not again()["changed"]
        merge(state="unmerged")
        assert mounts_below(host.root) == []

    compare_with_a_boot(merge(), merge)
    configure = partial(configure_here, **{kind: {"state": "merged", **set_up.task()}})
    compare_with_a_boot(configure()[kind], configure)
