"""The Debian 13 trees of the guests that GRUB and U-Boot start, and the one that holds their emulators and tools."""

import hashlib
import shutil

from support.systemd import debian_tree
from support.tools import BUILD, exclusively, require, require_root, run

CACHE = BUILD / "vm"
_TOOLS = (
    "qemu-system-x86,qemu-system-arm,u-boot-qemu,u-boot-tools,grub-pc-bin,grub-common,kmod,python3,erofs-utils,socat"
)
GUEST = (
    "base-files,dash,coreutils,mount,util-linux,kmod,systemd,systemd-sysv,udev,dbus,openssh-server,python3,gpgv,"
    "iproute2,libubootenv-tool"
)


def tools():
    CACHE.mkdir(exist_ok=True)
    return debian_tree("vm/loader-tools", "trixie", _TOOLS)


def unpacked(architecture, packages):
    """The packages are only unpacked. No script of theirs runs, so another architecture costs no emulation."""
    require_root()
    require("mmdebstrap")
    CACHE.mkdir(exist_ok=True)
    tree = CACHE / f"unpacked-{architecture}-{hashlib.sha256(packages.encode()).hexdigest()[:8]}"
    with exclusively(f"vm/unpacked-{architecture}"):
        if not tree.exists():
            unfinished = tree.with_suffix(".partial")
            shutil.rmtree(unfinished, ignore_errors=True)
            options = ["--variant=extract", f"--architectures={architecture}", f"--include={packages}"]
            validity = run("apt-config", "dump", "Acquire::Check-Valid-Until").stdout.splitlines()
            options += [f"--aptopt={setting}" for setting in validity]
            run("unshare", "-m", "mmdebstrap", *options, "trixie", unfinished, timeout=900)
            unfinished.rename(tree)
    return tree
