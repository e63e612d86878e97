"""A Debian 13 root with mkosi, QEMU and the firmware, so that every machine runs the same ones."""

from support.systemd import debian_tree
from support.tools import BUILD, run

CACHE = BUILD / "vm"
SHARED = "/srv"

_PACKAGES = (
    "mkosi,systemd,systemd-repart,systemd-ukify,systemd-boot,systemd-boot-efi,erofs-utils,dosfstools,mtools,zstd,cpio,"
    "kmod,openssl,mount,ca-certificates,qemu-system-x86,ovmf,socat,swtpm,swtpm-tools,sbsigntool"
)
# mkosi refuses to run in a mere chroot.
_ENTER = f"""
tree=$1 shared=$2; shift 2
mount --bind "$tree" "$tree"
mount --bind "$shared" "$tree{SHARED}"
cd "$tree"
for each in dev sys proc; do mount --rbind "/$each" "$each"; done
mount -t tmpfs tmpfs run
pivot_root . mnt
umount --lazy /mnt
cd {SHARED}
exec env -i PATH=/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8 "$@"
"""


def apt_settings():
    """What this machine's apt needs to reach its mirror. mkosi does not inherit it."""
    names = ("Check-Valid-Until", "Check-Date", "http::Proxy")
    return run("apt-config", "dump", *(f"Acquire::{name}" for name in names)).stdout


def toolbox():
    CACHE.mkdir(exist_ok=True)
    return debian_tree("vm/toolbox", "trixie", _PACKAGES)


def toolbox_command(directory, *argv):
    """A command that becomes `argv` in the toolbox, with `directory` as its working directory, at SHARED."""
    return [str(word) for word in ("unshare", "-m", "sh", "-ec", _ENTER, "sh", toolbox(), directory, *argv)]
