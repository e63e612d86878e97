"""Real releases of systemd, each in a Debian chroot that is built on first use."""

import hashlib
import os
import shutil
import subprocess

from support.tools import BUILD, exclusively, require, require_root, run

_TOOLS = "systemd,systemd-container,systemd-repart,systemd-boot-tools,gpg,gpg-agent,python3"
# Newer releases load these at run time, so their packages no longer depend on them.
_LOADED = "mount,libcurl4t64,libarchive13t64,libfdisk1,libblkid1,libmount1,libcryptsetup12,libzstd1,liblzma5,libbz2-1.0"
_DEBIAN = {257: ("trixie", _TOOLS), 262: ("forky", f"{_TOOLS},{_LOADED}")}
RELEASES = tuple(_DEBIAN)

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


def debian_tree(name, suite, packages):
    """A Debian root. Its directory is named after what it holds, so a change of packages builds a new one."""
    require_root()
    require("mmdebstrap")
    tree = BUILD / f"{name}-{hashlib.sha256(f'{suite} {packages}'.encode()).hexdigest()[:8]}"
    with exclusively(name):
        if not tree.exists():
            unfinished = tree.with_suffix(".partial")
            shutil.rmtree(unfinished, ignore_errors=True)
            options = ["--variant=apt", f"--include={packages}"]
            # mmdebstrap ignores this machine's apt settings, and a mirror that is a snapshot needs this one.
            validity = run("apt-config", "dump", "Acquire::Check-Valid-Until").stdout.splitlines()
            options += [f"--aptopt={setting}" for setting in validity]
            run("unshare", "-m", "mmdebstrap", *options, suite, unfinished, timeout=580)
            unfinished.rename(tree)
    return tree


def systemd_tree(release=257):
    return debian_tree(f"systemd-{release}", *_DEBIAN[release])


def systemd_command(*argv, share="", keyring="", release=257):
    return tree_command(systemd_tree(release), *argv, share=share, keyring=keyring)


def tree_command(tree, *argv, share="", keyring=""):
    """A command that runs `argv` in the chroot, where the directory `share` has the same path as outside."""
    enter = ["unshare", "-m", "--propagation", "unchanged", "sh", "-ec", _ENTER, "sh"]
    return [str(word) for word in (*enter, tree, share, keyring, *argv)]


def run_systemd(*argv, share="", keyring="", release=257, env=None, timeout=60, **options):
    command = systemd_command(*argv, share=share, keyring=keyring, release=release)
    return run(*command, env=_environment(env), timeout=timeout, **options)


def start_systemd(*argv, env=None, **options):
    command = systemd_command(*argv, **options)
    return subprocess.Popen(command, env=_environment(env), stdin=subprocess.DEVNULL, start_new_session=True)


def _environment(extra):
    return {"PATH": f"{os.environ['PATH']}:/usr/lib/systemd", "LC_ALL": "C.UTF-8", **(extra or {})}
