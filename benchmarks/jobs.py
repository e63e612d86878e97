"""Jobs other than one large image, in CPU time on a tmpfs. That is steady even on a machine that does other work."""

from __future__ import annotations

import argparse
import hashlib
import io
import random
import shlex
import shutil
import sys
import tarfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from parts import Rows, judged
from rig import SERVED, Rig, Timing, typical

from support.engine import define_file
from support.extensions import Extensions
from support.host import Host
from support.tools import run

_SMALL_FILES, _SMALL_SIZE = 1000, 16_000


@dataclass(frozen=True)
class Job:
    """`reset` comes before each run. `check` fails unless the work was done, by the module or by its peer."""

    module: Callable[[], Timing]
    peer: Callable[[], Timing]
    reset: Callable[[], object]
    check: Callable[[], bool]


def table(rig: Rig, options: argparse.Namespace) -> Rows:
    yield "job", "peer", "module", "peer alone", "module / (peer + ping)", "peak memory"
    ping = rig.packed("ansible.builtin.ping")
    for name in options.jobs:
        title, peer_name, target, prepare = JOBS[name]
        job, ours, peers, pings = prepare(rig), [], [], []
        for _ in range(options.runs):
            for timings, program in ((ours, job.module), (peers, job.peer)):
                job.reset()
                timings.append(program())
                if not job.check():
                    raise SystemExit(f"The job {name} was not done: {timings[-1].output[:2000]}")
            pings.append(ping())
        module, peer, start = map(typical, (ours, peers, pings))
        ratio = module.cpu_seconds / (peer.cpu_seconds + start.cpu_seconds)
        shown = judged(ratio, target, ".1f") if target else f"{ratio:.1f}"
        yield title, peer_name, _cpu(module), _cpu(peer), shown, f"{module.megabytes:.0f} MB"
    yield "the start of `ansible.builtin.ping`", "", _cpu(start), "", "", f"{start.megabytes:.0f} MB"


def idle_table(rig: Rig, options: argparse.Namespace) -> Rows:
    """Each module on a small host where it has nothing to do."""
    yield "module", "sent to the host", "CPU time", "module / ping", "peak memory"
    host, folder = _host(rig, "idle"), _small_files(rig, "idle", 3)
    define_file(host, rig.nginx.url + "idle", pattern="part0_@v.raw")
    host.write("/usr/lib/sysupdate.d/devel.feature", "[Feature]\n")
    Extensions(host).directory("tools")
    root, keyring = {"root": host.root}, host.path("/etc/systemd/import-pubring.gpg")
    source = {"keyring": keyring, "patterns": ["part0_@v.raw"]}
    modules = {
        "os_release_facts": root,
        "sysupdate_transfer": root,
        "sysupdate_info": root,
        "sysupdate_feature": {**root, "name": ["devel"]},
        "sysupdate_configure": {**root, "features": ["devel"]},
        "sysupdate_definition": {**root, "name": "debug", "kind": "feature"},
        "sysext_info": root,
        "sysext_merge": root,
        "sysext_configure": root,
        "sysupdate_publish": {"path": folder, **rig.signing},
        "sysupdate_mirror": {"url": rig.nginx.url + "idle", "path": host.path("/mirror"), **source},
        "sysupdate_promote": {
            "src": rig.nginx.url + "idle",
            "path": host.path("/stable"),
            "version": "2",
            **source,
            **rig.signing,
        },
    }
    host.path("/stable").mkdir()
    ping = rig.packed("ansible.builtin.ping")
    for name, arguments in modules.items():
        module = rig.packed(f"imagefleet.linux.{name}", **arguments)
        # Outside the chroot, where a merge would end with its run.
        rig.timed(sys.executable, module.path, release=None)
        ours, pings = map(typical, zip(*((module(), ping()) for _ in range(options.runs))))
        if ours.result.get("changed"):
            raise SystemExit(f"{name} had something to do: {ours.output[:2000]}")
        size, ratio = module.path.stat().st_size, ours.cpu_seconds / pings.cpu_seconds
        yield f"`{name}`", f"{size / 1e3:.0f} kB", _cpu(ours), f"{ratio:.1f}", f"{ours.megabytes:.0f} MB"


def _hole(rig: Rig) -> Job:
    def pack(archive: Path) -> None:
        with open(rig.memory / "image", "wb") as file:
            file.write(b"start")
            file.truncate(2 << 30)
        run("tar", "--sparse", "-czf", archive, "-C", rig.memory, "image")

    return _archive(rig, pack, lambda tree: (tree / "image").stat().st_size == 2 << 30)


def _many_members(rig: Rig) -> Job:
    def pack(archive: Path) -> None:
        with tarfile.open(archive, "w:gz", format=tarfile.GNU_FORMAT) as tar:
            for number, text in enumerate(_texts(20_000, 1000)):
                member = tarfile.TarInfo(f"usr/share/{number // 100}/{number}")
                member.size = len(text)
                tar.addfile(member, io.BytesIO(text))

    return _archive(rig, pack, lambda tree: len(list(tree.glob("usr/share/*/*"))) == 20_000)


def _archive(rig: Rig, pack: Callable[[Path], None], is_whole: Callable[[Path], bool]) -> Job:
    host, folder = _host(rig, "archive"), _fresh(SERVED / "archive")
    pack(folder / "tree_2.tar.gz")
    _sign(rig, folder)
    source = {"Type": "url-tar", "Path": rig.nginx.url + "archive", "MatchPattern": "tree_@v.tar.gz"}
    for directory, path in (("/usr/lib/sysupdate.d", "/srv"), ("/for-systemd", host.path("/srv"))):
        target = {"Type": "directory", "Path": path, "MatchPattern": "tree_@v"}
        host.define("tree", source=source, target=target, directory=directory)
    return Job(
        rig.packed("imagefleet.linux.sysupdate_transfer", root=host.root),
        partial(rig.timed, "systemd-sysupdate", f"--definitions={host.path('/for-systemd')}", "update"),
        partial(_fresh, host.path("/srv")),
        lambda: is_whole(host.path("/srv/tree_2")),
    )


def _features(rig: Rig) -> Job:
    host = _host(rig, "features")
    define_file(host, rig.nginx.url)
    for number in range(500):
        host.write(f"/usr/lib/sysupdate.d/part{number}.feature", f"[Feature]\nDescription=Part {number}\n")
    module = rig.packed("imagefleet.linux.sysupdate_feature", root=host.root, name=["part7"])
    module()
    before = host.snapshot()
    peer = partial(rig.timed, "systemd-sysupdate", f"--root={host.root}", "features")
    return Job(module, peer, lambda: None, lambda: host.snapshot() == before)


def _mirror(rig: Rig) -> Job:
    return _copying(rig, "sysupdate_mirror", "url")


def _promote(rig: Rig) -> Job:
    patterns = [f"part{number}_@v.raw" for number in range(100)]
    return _copying(rig, "sysupdate_promote", "src", len(patterns), version="2", patterns=patterns, **rig.signing)


def _copying(rig: Rig, module: str, option: str, count: int = _SMALL_FILES, **more: object) -> Job:
    _small_files(rig, "small", count)
    url, copy, keyring = rig.nginx.url + "small", rig.memory / "copy", shutil.copy(rig.signer.keyring, rig.memory)
    script = f"""
        cd {shlex.quote(str(copy))}; curl -sf -O {url}/SHA256SUMS -O {url}/SHA256SUMS.gpg
        gpgv --keyring {shlex.quote(keyring)} SHA256SUMS.gpg SHA256SUMS
        sed 's|.*  |url = {url}/|' SHA256SUMS | curl -sf --remote-name-all --config -
        sha256sum --quiet --check SHA256SUMS"""
    return Job(
        rig.packed(f"imagefleet.linux.{module}", path=copy, keyring=keyring, **{option: url}, **more),
        partial(rig.timed, "sh", "-ec", script, release=None),
        partial(_fresh, copy),
        lambda: len(list(copy.glob("*.raw"))) == count,
    )


def _publish(rig: Rig) -> Job:
    originals, folder = _small_files(rig, "small", _SMALL_FILES), rig.memory / "published"

    def reset() -> None:
        shutil.copytree(originals, _fresh(folder), ignore=shutil.ignore_patterns("SHA*"), dirs_exist_ok=True)

    script = f"cd {shlex.quote(str(folder))}; sha256sum *.raw > SHA256SUMS; gzip -6 --keep *.raw"
    return Job(
        rig.packed("imagefleet.linux.sysupdate_publish", path=folder, delta=True, **rig.signing),
        partial(rig.timed, "sh", "-ec", script, release=None),
        reset,
        lambda: len([*folder.glob("*.gz"), *folder.glob("*.index")]) == _SMALL_FILES,
    )


# By name: what to call it, its peer, the most it may take of the peer's time and ping's, and what sets it up.
JOBS: dict[str, tuple[str, str, float | None, Callable[[Rig], Job]]] = {
    "hole": ("a `url-tar` with a hole of 2 GiB", "systemd 257", 2.5, _hole),
    "members": ("a `url-tar` of 20,000 files of 1 kB", "systemd 257", 2.4, _many_members),
    "features": ("an idle `sysupdate_feature` among 500", "systemd 257", 3, _features),
    "mirror": ("mirroring 1,000 files of 16 kB", "`curl`, `gpgv`, `sha256sum`", 4, _mirror),
    "promote": ("promoting a version of 100 such files", "`curl`, `gpgv`, `sha256sum`", None, _promote),
    "publish": ("publishing 1,000 such files with `delta`", "`gzip -6`, `sha256sum`", 2.4, _publish),
}


def _host(rig: Rig, name: str) -> Host:
    return Host(_fresh(rig.memory / name), keyring=rig.signer.keyring)


def _small_files(rig: Rig, name: str, count: int) -> Path:
    folder = _fresh(SERVED / name)
    for number, text in enumerate(_texts(count, _SMALL_SIZE)):
        (folder / f"part{number}_2.raw").write_bytes(text)
    _sign(rig, folder)
    return folder


def _texts(count: int, size: int) -> Iterator[bytes]:
    """All different, and each compresses to about half."""
    chance = random.Random(0)
    return (chance.randbytes(size // 2).hex().encode() for _ in range(count))


def _sign(rig: Rig, folder: Path) -> None:
    lines = [f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}\n" for path in sorted(folder.iterdir())]
    (folder / "SHA256SUMS").write_text("".join(lines))
    rig.signer.sign(folder / "SHA256SUMS")


def _fresh(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def _cpu(timing: Timing) -> str:
    return f"{timing.cpu_seconds:.2f} s"
