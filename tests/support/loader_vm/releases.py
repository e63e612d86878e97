"""The releases of a very small OS with A/B root partitions, and its first disk for GRUB and for U-Boot."""

import hashlib
import shutil
import struct
from dataclasses import dataclass
from pathlib import Path

from support.host import GENERIC_TYPE, Disk
from support.loader_vm.trees import CACHE, GUEST, tools, unpacked
from support.systemd import tree_command
from support.tools import CHECKOUT, exclusively, run

INSTALLED, GOOD, UNHEALTHY, PANICS, UNREACHABLE = "12345"
SHIPPED = CHECKOUT / "docs/examples/boot"
ENVIRONMENT_SIZE = 0x40000

_BIOS_BOOT_TYPE = "21686148-6449-6e6f-744e-656564454649"
_MODULES = "crc32c_generic virtio_blk virtio_net ext4 erofs"
# There is no udev, which is slow to emulate. So the initrd mounts everything and sets up the network.
_INIT = f"""#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev; mount -t sysfs sys /sys; mount -t proc proc /proc
modprobe -a {_MODULES}
partition() {{ echo /dev/$(basename $(dirname $(grep -l "^PARTNAME=$1$" /sys/class/block/*/uevent))); }}
set -e
mount -t erofs -o ro $(partition $(sed 's/.*root=PARTLABEL=//; s/ .*//' /proc/cmdline)) /new
mount -t ext4 $(partition boot) /new/boot
mount -t ext4 $(partition var) /new/var
ip link set lo up; ip link set eth0 up; ip address add 10.0.2.15/24 dev eth0
umount /sys /proc; mount --move /dev /new/dev
exec switch_root /new /usr/lib/systemd/systemd
"""
_UNUSED = """usr/share/doc usr/share/man usr/share/locale usr/share/info usr/share/zoneinfo usr/lib/modules boot/* var/*
usr/lib/*/gconv usr/lib/udev usr/lib/linux-image-* usr/lib/systemd/system-generators/* usr/lib/systemd/system/*.wants"""
_TRANSFER = """[Source]
Type=url-file
Path=http://10.0.2.100/
MatchPattern={0}

[Target]
{1}
"""
_KEEP_TWO = "Type=regular-file\nPath=/boot\nInstancesMax=2"
_FILES = {
    "etc/passwd": "root:x:0:0::/var:/bin/sh\nsshd:x:100:100::/run/sshd:/bin/false\n",
    "etc/shadow": "root:*:20000::::::\n",
    "etc/group": "root:x:0:\nsshd:x:100:\n",
    "etc/machine-id": "0123456789abcdef0123456789abcdef\n",
    "etc/fw_env.config": f"/dev/vdb 0 {ENVIRONMENT_SIZE:#x}\n",
    "etc/ssh/sshd_config": "HostKey /var/key\nAuthorizedKeysFile /var/key.pub\nKexAlgorithms curve25519-sha256\n"
    "SetEnv BYTECODE_CACHE=/var/bytecode\nSubsystem sftp internal-sftp\nPerSourcePenalties no\n",
    "etc/systemd/system/ssh.service": "[Service]\nRuntimeDirectory=sshd\nExecStart=/usr/sbin/sshd -D\n",
    # The kernel's file comes first, and must be installed last all the same.
    "usr/lib/sysupdate.d/10-kernel.transfer": _TRANSFER.format("vmlinuz-os_@v", _KEEP_TWO),
    "usr/lib/sysupdate.d/20-initrd.transfer": _TRANSFER.format("initrd-os_@v", _KEEP_TWO),
    "usr/lib/sysupdate.d/30-root.transfer": _TRANSFER.format(
        "os_@v.raw", "Type=partition\nPath=/dev/vda\nMatchPattern=os_@v\nMatchPartitionType=linux-generic"
    ),
}
_WANTED = {
    "sysinit.target": ("systemd-journald.service", "tmp.mount", "imagefleet-shared-guard.service"),
    "multi-user.target": ("ssh.service", "app.service"),
}


@dataclass(frozen=True)
class Board:
    loader: str
    architecture: str
    kernel_package: str

    def release(self, version):
        """The directory with its three files."""
        return self._built(f"os_{version}", lambda directory: self._make_release(directory, version))

    def first_disk(self):
        """The directory with disk.img, the key to log in with and, for U-Boot, flash.img."""
        self.release(INSTALLED)
        return self._built("disk", self._make_disk)

    def _built(self, name, make):
        sources = (
            [Path(__file__), *sorted(SHIPPED.iterdir())]
            if name == "disk"
            else [Path(__file__), *SHIPPED.glob("*.service")]
        )
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
        directory = CACHE / self.loader / f"{name}-{digest}"
        with exclusively(f"vm-{self.loader}-{name}"):
            if not directory.exists():
                for stale in directory.parent.glob(f"{name}-*"):
                    shutil.rmtree(stale)
                (unfinished := directory.with_suffix(".partial")).mkdir(parents=True)
                make(unfinished)
                unfinished.rename(directory)
        return directory

    def _make_base(self, directory):
        packages = unpacked(self.architecture, f"{GUEST},{self.kernel_package}")
        root, initrd = directory / "root", directory / "initrd"
        run("cp", "-al", packages, root)
        (kernel,) = root.glob("boot/vmlinuz-*")
        shutil.copy(kernel, directory / "vmlinuz")
        release = kernel.name.removeprefix("vmlinuz-")
        _tool("depmod", "-b", root, release)
        needed = _tool("modprobe", "-d", root, "-S", release, "--show-depends", "-a", *_MODULES.split()).stdout
        modules = initrd / "lib/modules" / release
        for name in ("bin", "dev", "sys", "proc", "new", modules):
            (initrd / name).mkdir(parents=True)
        for path in {Path(line.split()[1]) for line in needed.splitlines() if line.startswith("insmod")}:
            (modules / path.stem).write_bytes(run("xz", "-dc", path, text=False).stdout)
        _tool("depmod", "-b", initrd, release)
        busybox = unpacked(self.architecture, "busybox-static") / "usr/bin/busybox"
        shutil.copy(busybox, initrd / "bin")
        _write(initrd / "init", _INIT).chmod(0o755)
        run("sh", "-ec", "find . | bsdtar -cf ../initrd.cpio --format=newc -n -T -", cwd=initrd)

        run("sh", "-ec", f"rm -rf {' '.join(_UNUSED.split())}", cwd=root)
        for path, content in _FILES.items():
            _write(root / path, content)
        shutil.copy(SHIPPED / "imagefleet-shared-guard.service", root / "etc/systemd/system")
        for target, units in _WANTED.items():
            _write(root / f"etc/systemd/system/{target}.d/tests.conf", f"[Unit]\nWants={' '.join(units)}\n")
        (library,) = root.glob("usr/lib/python3.*")
        _write(library / "sitecustomize.py", (CHECKOUT / "tests/support/caches/sitecustomize.py").read_text())
        _tool("python3", "-m", "compileall", "-q", "--invalidation-mode=unchecked-hash", "-s", root, "-p/", library)

    def _make_release(self, directory, version):
        base, root = self._built("base", self._make_base), directory / "root"
        shutil.copy(base / "vmlinuz", directory / f"vmlinuz-os_{version}")
        shutil.copy(base / "initrd.cpio", directory / f"initrd-os_{version}")
        if version == PANICS:
            # With nothing to start, the initrd ends, and the kernel panics.
            root.mkdir()
        else:
            run("cp", "-al", base / "root", root)
        program = "false" if version == UNHEALTHY else "true"
        _write(root / "etc/systemd/system/app.service", f"[Service]\nType=oneshot\nExecStart={program}\n")
        _write(root / "usr/lib/os-release", f"ID=os\nIMAGE_ID=os\nIMAGE_VERSION={version}\n")
        if version == UNREACHABLE:
            _write(root / "etc/systemd/system/ssh.service", "")
        _tool("mkfs.erofs", "--quiet", "-zlz4", directory / f"os_{version}.raw", root)
        shutil.rmtree(root)

    def _make_disk(self, directory):
        release, boot, var = self.release(INSTALLED), directory / "boot", directory / "var"
        sizes = {"bios": 1, "boot": 256, "var": 64, "os_1": 192, "_empty": 192}
        kinds = {label: _BIOS_BOOT_TYPE if label == "bios" else GENERIC_TYPE for label in sizes}
        disk = Disk(directory / "disk.img").create([(label, kinds[label], size) for label, size in sizes.items()])
        disk.write("os_1", (release / "os_1.raw").read_bytes())
        disk.change(2, attrs="LegacyBIOSBootable")
        for path in (boot / "imagefleet", var / "bytecode", var / "log/journal", var / "tmp"):
            path.mkdir(parents=True)
        for name in ("vmlinuz-os_1", "initrd-os_1"):
            shutil.copy(release / name, boot)
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", var / "key")
        shutil.copy(var / "key", directory)
        (_install_grub if self.loader == "grub" else _install_u_boot)(directory, disk)
        for tree in (boot, var):
            offset = disk.partition(tree.name)["start"] * 512
            run("mkfs.ext4", "-qF", "-d", tree, "-E", f"offset={offset},nodiscard", disk.path, f"{sizes[tree.name]}M")
            shutil.rmtree(tree)


GRUB = Board("grub", "amd64", "linux-image-cloud-amd64")
U_BOOT = Board("u-boot", "arm64", "linux-image-arm64")


def _install_grub(directory, disk):
    """As grub-install does, which needs a block device. Only the console is added to the shipped script."""
    grub, source = directory / "boot/grub", tools() / "usr/lib/grub/i386-pc"
    shutil.copytree(source, grub / "i386-pc")
    script = (SHIPPED / "grub.cfg").read_text().replace('"ro panic=10"', '"ro panic=10 console=ttyS0 quiet"')
    _write(grub / "grub.cfg", f"serial\nterminal_output serial\n{script}")
    _tool("grub-editenv", grub / "grubenv", "set", "saved_entry=os_1", "bystander=kept")
    core = directory / "core.img"
    _tool("grub-mkimage", "-Oi386-pc", "-o", core, "-p", "(hd0,gpt2)/grub", "biosdisk", "part_gpt", "ext2")
    start, first, rest = (
        disk.partition("bios")["start"],
        bytearray((source / "boot.img").read_bytes()),
        bytearray(core.read_bytes()),
    )
    # Each of the first two stages holds the sector of the next.
    struct.pack_into("<Q", first, 0x5C, start)
    struct.pack_into("<Q", rest, 0x1F4, start + 1)
    disk.write("bios", rest)
    with open(disk.path, "r+b") as file:
        file.write(first[:440])


def _install_u_boot(directory, disk):
    """The environment is U-Boot's built-in one, as after a first saveenv."""
    script = (SHIPPED / "boot.cmd").read_text().replace('"ro panic=10"', '"ro panic=10 quiet"')
    _tool(
        "mkimage",
        "-T",
        "script",
        "-C",
        "none",
        "-d",
        _write(directory / "boot.cmd", script),
        directory / "boot/boot.scr",
    )
    program = (tools() / "usr/lib/u-boot/qemu_arm64/u-boot.bin").read_bytes()
    built_in = program[program.index(b"bootcmd=bootflow") :].partition(b"\0\0")[0].decode().split("\0")
    variables = dict(line.split("=", 1) for line in built_in)
    variables |= {"bootdelay": "0", "bootmeths": "script", "saved_entry": "os_1", "bystander": "kept"}
    text = _write(directory / "environment", "".join(f"{name}={value}\n" for name, value in variables.items()))
    _tool("mkenvimage", "-s", ENVIRONMENT_SIZE, "-o", directory / "flash.img", text)
    run("truncate", "--size=64M", directory / "flash.img")


def _tool(*argv):
    return run(*tree_command(tools(), *argv, share=CACHE))


def _write(path, text):
    """The trees are hard links to one another."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    path.write_text(text)
    return path
