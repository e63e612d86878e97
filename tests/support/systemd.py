"""Real systemd 257, from Debian 13, in a chroot that is built on first use."""

import os
import shutil

from support.tools import BUILD, exclusively, require, require_root, run

_ENTER = """
tree=$1 shared=$2 keyring=$3; shift 3
mount --bind "$tree" "$tree"
mount -t proc proc "$tree/proc"
mount --rbind /dev "$tree/dev"
mount --rbind /sys "$tree/sys"
for scratch in run tmp var/tmp etc/systemd; do mount -t tmpfs tmpfs "$tree/$scratch"; done
mount --make-rshared "$tree"
[ -z "$keyring" ] || cp "$keyring" "$tree/etc/systemd/import-pubring.gpg"
[ -z "$shared" ] || { mkdir -p "$tree$shared"; mount --rbind "$shared" "$tree$shared"; }
exec chroot "$tree" "$@"
"""


def debian_tree(name="systemd-257", packages="systemd,systemd-container,systemd-boot-tools,gpg,gpg-agent,python3"):
    require_root()
    require("mmdebstrap")
    tree = BUILD / name
    with exclusively(name):
        if not tree.exists():
            unfinished = tree.with_suffix(".partial")
            shutil.rmtree(unfinished, ignore_errors=True)
            include = f"--include={packages}"
            run("unshare", "-m", "mmdebstrap", "--variant=apt", include, "trixie", unfinished, timeout=580)
            unfinished.rename(tree)
    return tree


def systemd_command(*argv, share="", keyring=""):
    """A command that runs `argv` in the chroot, where the directory `share` has the same path as outside."""
    enter = ["unshare", "-m", "--propagation", "unchanged", "sh", "-ec", _ENTER, "sh"]
    return [str(word) for word in (*enter, debian_tree(), share, keyring, *argv)]


def run_systemd(*argv, share="", keyring="", env=None, timeout=60, **options):
    environment = {"PATH": f"{os.environ['PATH']}:/usr/lib/systemd", "LC_ALL": "C.UTF-8", **(env or {})}
    return run(*systemd_command(*argv, share=share, keyring=keyring), env=environment, timeout=timeout, **options)
