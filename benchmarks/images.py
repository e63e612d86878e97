"""Real Debian root images for the benchmarks, built on first use and kept below .build/bench."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

CACHE = Path(__file__).resolve().parents[1] / ".build" / "bench"
GIB = 1 << 30

_PACKAGES = (
    "systemd-sysv,systemd-boot,udev,dbus,python3,openssh-server,curl,git,podman,linux-image-cloud-amd64,"
    "nginx,postgresql-client,bind9-dnsutils,chrony,sudo,rsync,nftables,ca-certificates,gpg"
)
_MIRROR = "http://deb.debian.org/debian"
_PENDING_UPDATES = f"""\
deb http://security.debian.org/debian-security trixie-security main
deb {_MIRROR} trixie-updates main
"""
# What apt downloads stays in /run, out of the image.
_ENTER = """
mount -t proc proc "$1/proc"; mount --rbind /dev "$1/dev"; mount -t tmpfs tmpfs "$1/run"
mkdir -p "$1/run/lists/partial" "$1/run/cache/archives/partial"
printf 'Dir::State::Lists "/run/lists"; Dir::Cache "/run/cache";' > "$1/run/apt.conf"
printf '#!/bin/sh\\nexit 101\\n' > "$1/usr/sbin/policy-rc.d"; chmod +x "$1/usr/sbin/policy-rc.d"
export APT_CONFIG=/run/apt.conf DEBIAN_FRONTEND=noninteractive INITRD=No LC_ALL=C
chroot "$1" sh -ec "cd /run; apt-get update -qq; $2; rm -rf /boot/* /var/log/apt/* /var/log/dpkg.log"
"""
COMPRESSORS = {
    # The preset barely changes how fast a block decodes, and -6 would add minutes to the first run.
    # The dictionary and the blocks are those of -6, since they decide the decoder's memory.
    "xz": ["xz", "--lzma2=preset=1,dict=8MiB", "-T0", "--block-size=24MiB"],
    "single.xz": ["xz", "-1", "-T1"],
    # What a delta has to beat.
    "small.xz": ["xz", "-6", "-T0", "--block-size=24MiB"],
    "gz": ["gzip", "-6"],
    "zst": ["zstd", "-3", "-T0"],
}


def tree(name: str) -> Path:
    """`release` is Debian 13 as last released, and `current` has all pending updates, as the next point release will.

    `one-behind` is `current` with one package taken back.
    """
    return _cached(name, {"release": _release, "current": _current, "one-behind": _one_behind}[name])


def image(name: str, file_system: str) -> Path:
    """Each is made from its tree afresh, with a UUID and hash seed of its own."""
    source = tree(name)

    def build(path: Path) -> None:
        if file_system == "erofs":
            _run("mkfs.erofs", "-zlz4", path, source)
        else:
            _run("mkfs.ext4", "-q", "-b4096", "-d", source, path, "1G")

    return _cached(f"{name}.{file_system}", build)


def compressed(source: Path, suffix: str) -> Path:
    def build(path: Path) -> None:
        with open(path, "wb") as output:
            subprocess.run([*COMPRESSORS[suffix], "-c", source], stdout=output, check=True)

    return _cached(f"{source.name}.{suffix}", build)


def changed_packages(old: str, new: str) -> list[str]:
    before = _versions(tree(old))
    return sorted(name for name, version in _versions(tree(new)).items() if before.get(name) != version)


def _release(path: Path) -> None:
    options = ("--variant=important", f"--include={_PACKAGES}", "--dpkgopt=force-unsafe-io")
    _run("env", "INITRD=No", "unshare", "-m", "mmdebstrap", *options, "trixie", path, _MIRROR)
    _inside(path, "true")


def _current(path: Path) -> None:
    _run("cp", "-a", tree("release"), path)
    (path / "etc/apt/sources.list.d/pending.list").write_text(_PENDING_UPDATES)
    _inside(path, "apt-get -y dist-upgrade; apt-get -y -o APT::Protect-Kernels=0 -o APT::NeverAutoRemove= autopurge")
    kernels = sorted((path / "usr/lib/modules").iterdir(), key=lambda kernel: kernel.stat().st_ctime)
    for kernel in kernels[:-1]:
        _inside(path, f"dpkg --purge linux-image-{kernel.name}")


def _one_behind(path: Path) -> None:
    released = _versions(tree("release"))
    updated = [name for name in changed_packages("release", "current") if name in released]
    if not updated:
        raise SystemExit("Debian 13 has no pending update today, so there is no pair of images to compare.")
    package = "libssl3t64" if "libssl3t64" in updated else updated[0]
    _run("cp", "-a", tree("current"), path)
    _inside(path, f"apt-get download {package}={released[package]}; dpkg --force-depends -i *.deb")


def _versions(path: Path) -> dict[str, str]:
    listing = _run("dpkg-query", f"--admindir={path}/var/lib/dpkg", "-W", "-f", "${Package} ${Version}\\n")
    return dict(line.split() for line in listing.splitlines())


def _inside(path: Path, script: str) -> None:
    _run("unshare", "-m", "sh", "-ec", _ENTER, "sh", path, script)


def _cached(name: str, build: Callable[[Path], None]) -> Path:
    path = CACHE / name
    if not path.exists():
        print(f"Building {path.name} (kept for later runs)", flush=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = CACHE / f"{name}.partial"
        if unfinished.is_dir():
            shutil.rmtree(unfinished)
        unfinished.unlink(missing_ok=True)
        build(unfinished)
        unfinished.rename(path)
    return path


def _run(*argv: object) -> str:
    process = subprocess.run([str(word) for word in argv], stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if process.returncode:
        raise SystemExit(f"{argv[0]} exited {process.returncode}\n{process.stdout[-2000:]}{process.stderr[-2000:]}")
    return process.stdout
