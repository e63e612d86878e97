"""Builds benchOS: a small Debian 13 on erofs and dm-verity, started by systemd-boot, in five versions."""

import hashlib
import re
import shutil
import tempfile
import uuid
from dataclasses import dataclass
from pathlib import Path

from support.systemd import debian_tree
from support.tools import BUILD, CHECKOUT, exclusively, require, run

INSTALLED, GOOD, UNHEALTHY, UNBOOTABLE, OFFLINE = VERSIONS = ("1", "2", "3", "4", "5")

_SOURCES = CHECKOUT / "tests/vm/image"
_PACKAGES = (
    "systemd-sysv,systemd-boot,systemd-boot-efi,systemd-ukify,systemd-container,udev,dbus,python3,openssh-server,"
    "gpgv,cryptsetup-bin,systemd-cryptsetup,dmsetup,openssl,kmod,iproute2,busybox,tiny-initramfs,"
    "linux-image-cloud-amd64"
)
# Every byte is downloaded and hashed, and every unit started, on an emulated processor.
_LEFT_OUT = (
    "boot/*",
    "var/*",
    "etc/apt",
    "etc/resolv.conf",
    "etc/systemd/system/*.wants",
    "usr/bin/perl*",
    "usr/lib/systemd/system/multi-user.target.wants/*",
    "usr/lib/systemd/system/sysinit.target.wants/*",
    "usr/lib/udev/hwdb.*",
    "usr/lib/udev/rules.d/[78]*",
    "usr/lib/x86_64-linux-gnu/gconv",
    "usr/lib/x86_64-linux-gnu/libapt*",
    "usr/lib/x86_64-linux-gnu/perl*",
    "usr/lib/systemd/system-generators/systemd-[cfhirstv]*",
    "usr/lib/systemd/system-generators/systemd-getty-generator",
    "usr/share/doc",
    "usr/share/locale",
    "usr/share/man",
)
_STARTED_UNITS = {
    "sysinit": ("systemd-journald", "systemd-journal-flush", "systemd-udevd", "systemd-udev-trigger"),
    "multi-user": ("uplink", "app", "ssh"),
}
_INITRD_MODULES = ("virtio_blk", "virtio_net", "dm-verity", "erofs", "overlay", "loop", "autofs4", "efivarfs")
# Only an initrd that runs systemd passes credentials on from the ESP, and the rollout's guard is made of them.
_INITRD_PROGRAMS = (
    "/usr/bin/busybox",
    "/usr/bin/systemctl",
    "/usr/lib/systemd/systemd",
    "/usr/lib/systemd/systemd-executor",
    "/usr/lib/systemd/systemd-shutdown",
    "/usr/lib/systemd/system-generators/systemd-debug-generator",
    "/usr/sbin/findfs",
    "/usr/sbin/veritysetup",
)
_INITRD_UNITS = ("*.target", "initrd-cleanup.service", "initrd-switch-root.service")
_KERNEL_OPTIONS = (
    "ro console=ttyS0 quiet panic=1 net.ifnames=0 no_timer_check "
    "mitigations=off nokaslr norandmaps init_on_alloc=0 audit=0 cryptomgr.notests"
)


@dataclass(frozen=True)
class Release:
    directory: Path

    @property
    def root(self):
        return self.directory / "root"

    @property
    def verity(self):
        return self.directory / "verity"

    @property
    def kernel(self):
        return self.directory / "kernel"

    @property
    def root_hash(self):
        return (self.directory / "root-hash").read_text()

    @property
    def root_uuid(self):
        return uuid.UUID(self.root_hash[:32])

    @property
    def verity_uuid(self):
        return uuid.UUID(self.root_hash[32:])

    def files(self):
        """The release as a repository serves it."""
        name = f"benchOS_{self.directory.name}"
        return {
            f"{name}_{self.verity_uuid}.verity.xz": self.verity.read_bytes(),
            f"{name}_{self.root_uuid}.root": self.root.read_bytes(),
            f"{name}.efi": self.kernel.read_bytes(),
        }


def boot_loader():
    return _packages() / "usr/lib/systemd/boot/efi/systemd-bootx64.efi"


def build_releases():
    """The releases by version. They are kept until this file or the image's sources change."""
    require("mkfs.erofs", "veritysetup")
    inputs = [Path(__file__), *sorted(path for path in _SOURCES.rglob("*") if path.is_file())]
    built = BUILD / "vm" / hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()[:12]
    with exclusively("vm"):
        if not built.exists():
            shutil.rmtree(built.parent, ignore_errors=True)
            built.parent.mkdir()
            with tempfile.TemporaryDirectory(dir=built.parent) as scratch:
                _build_all(Path(scratch)).rename(built)
    return {version: Release(built / version) for version in VERSIONS}


def _packages():
    return debian_tree("vm-tree", "trixie", _PACKAGES)


def _build_all(scratch):
    tools, base = scratch / "tools", scratch / "base"
    run("cp", "-a", _packages(), tools)
    run("chroot", tools, "python3", "-m", "compileall", "-q", "/usr/lib/python3.13")
    run("cp", "-a", tools, base)
    _configure(base)
    (kernel,) = (path.name for path in (tools / "usr/lib/modules").iterdir())
    _build_initrd(tools, kernel)

    for version in VERSIONS:
        release, tree = Release(scratch / "releases" / version), scratch / version
        release.directory.mkdir(parents=True)
        run("cp", "-a", base, tree)
        _make_version(tree, version)
        run("mkfs.erofs", "-zlz4", release.root, tree)
        run("veritysetup", "format", f"--root-hash-file={release.directory}/root-hash", release.root, release.verity)
        shutil.copy(tree / "usr/lib/os-release", tools / "os-release")
        sections = [f"--linux=/boot/vmlinuz-{kernel}", f"--uname={kernel}"]
        # Without an initrd the kernel finds no root, panics and restarts the machine.
        sections += [] if version == UNBOOTABLE else ["--initrd=/initrd.cpio"]
        sections += ["--os-release=@/os-release", f"--cmdline={_KERNEL_OPTIONS} roothash={release.root_hash}"]
        run("chroot", tools, "/usr/bin/ukify", "build", *sections, "--output=/kernel.efi")
        (tools / "kernel.efi").rename(release.kernel)
    return scratch / "releases"


def _configure(tree):
    run("rm", "-r", *(path for pattern in _LEFT_OUT for path in tree.glob(pattern)))
    units = tree / "usr/lib/systemd/system"
    shutil.copytree(_SOURCES / "units", units, dirs_exist_ok=True)
    for target, services in _STARTED_UNITS.items():
        for service in services:
            (units / f"{target}.target.wants/{service}.service").symlink_to(f"../{service}.service")
    shutil.copytree(_SOURCES / "transfers", tree / "usr/lib/sysupdate.d")
    shutil.copy(_SOURCES / "sshd_config", tree / "etc/ssh")
    (tree / "etc/systemd/import-pubring.gpg").symlink_to("/var/lib/bench/keyring.gpg")
    (tree / "etc/hostname").write_text("guest\n")
    (tree / "etc/machine-id").unlink(missing_ok=True)
    (tree / "etc/machine-id").write_text(f"{uuid.uuid4().hex}\n")


def _make_version(tree, version):
    (tree / "usr/lib/os-release").write_text(
        f'ID=debian\nVERSION_ID=13\nPRETTY_NAME="benchOS {version}"\nIMAGE_ID=benchOS\nIMAGE_VERSION={version}\n'
    )
    units = tree / "usr/lib/systemd/system"
    if version == UNHEALTHY:
        (units / "app.service").write_text((units / "app.service").read_text().replace("sleep infinity", "false"))
    elif version == OFFLINE:
        (units / "multi-user.target.wants/uplink.service").unlink()


def _build_initrd(tools, kernel):
    initrd = tools / "initrd"
    units = initrd / "usr/lib/systemd/system"
    for directory in (units, initrd / "modules", initrd / "etc"):
        directory.mkdir(parents=True)
    stock = [path for pattern in _INITRD_UNITS for path in (tools / "usr/lib/systemd/system").glob(pattern)]
    run("cp", "-P", *stock, _SOURCES / "initrd/initrd-parse-etc.service", units)
    shutil.copy(_SOURCES / "initrd/mount-sysroot", initrd)
    (initrd / "etc/initrd-release").write_text("ID=debian\n")
    (initrd / "init").symlink_to("usr/lib/systemd/systemd")
    libraries = re.findall(r"(/\S+) \(0x", run("chroot", tools, "ldd", *_INITRD_PROGRAMS).stdout)
    run("chroot", tools, "cp", "--parents", "--dereference", *_INITRD_PROGRAMS, *set(libraries), "/initrd")
    order = run("chroot", tools, "modprobe", "--show-depends", "-S", kernel, "-a", *_INITRD_MODULES).stdout
    for number, module in enumerate(dict.fromkeys(re.findall(r"^insmod (\S+)", order, re.MULTILINE))):
        unpacked = run("chroot", tools, "busybox", "xzcat", module, text=False).stdout
        (initrd / f"modules/{number:02}.ko").write_bytes(unpacked)
    run("chroot", tools, "sh", "-c", "cd /initrd && find . | busybox cpio -o -H newc >/initrd.cpio")
