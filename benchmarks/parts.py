"""The measurements. Each gives the rows of one table, its heading first."""

from __future__ import annotations

import argparse
import contextlib
import hashlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import images
from rig import SERVED, Rig, Timing, chunks_of, digest_of, typical

from support.servers import Line, ReleaseHost
from support.systemd import RELEASES
from support.tools import run

Rows = Iterator[tuple[str, ...]]

# By suffix: what to call it, the decompressor alone, and the most it may take of each systemd's time.
PAYLOADS = {
    "xz": ("xz, multi-block", ["xz", "-dc", "-T0"], {257: 0.65, 262: 0.65}),
    "single.xz": ("xz, one block", ["xz", "-dc", "-T0"], {257: 1.0, 262: 1.0}),
    "gz": ("gzip", ["gzip", "-dc"], {257: 1.0, 262: 1.0}),
    "raw": ("uncompressed", None, {257: 1.0, 262: 1.0}),
    "zst": ("zstd", ["zstd", "-dc"], {262: 0.5}),
}
_ROUND_TRIP, _BYTES_PER_SECOND = 0.1, 12.5e6
_MEMORY_TARGET = 150


def payload(suffix: str, file_system: str = "ext4") -> Path:
    image = images.image("current", file_system)
    return images.compressed(image, suffix) if suffix != "raw" else image


def build_images(parts: list[str], suffixes: list[str]) -> None:
    for suffix in ("xz", *(suffixes if {"speed", "relay"} & set(parts) else ())):
        payload(suffix)
    for file_system in ("ext4", "erofs") if {"deltas", "far", "large-delta"} & set(parts) else ():
        payload("small.xz", file_system)
        for tree in ("one-behind", "release"):
            images.image(tree, file_system)


def from_a_playbook(rig: Rig) -> str:
    rig.publish("xz", payload("xz"))
    rig.reset("xz")
    timing = rig.playbook()
    rig.check_slot(images.GIB, digest_of(chunks_of(payload("raw"))))
    return (
        "From a playbook, on a Python with only the standard library, the 1 GiB xz image was installed byte for byte. "
        f"The module's peak memory was {judged(timing.megabytes, _MEMORY_TARGET, '.0f', ' MB')}."
    )


def speed(rig: Rig, options: argparse.Namespace) -> Rows:
    names = [f"systemd {release}" for release in RELEASES]
    ratios = [*(f"module / {release}" for release in RELEASES), "module / floor"]
    yield "payload", "size", "module", *names, "floor", *ratios, "peak memory"
    sha256 = digest_of(chunks_of(payload("raw")))
    for suffix in options.payloads:
        name, decompressor, targets = PAYLOADS[suffix]
        rig.publish(suffix, payload(suffix))
        ours, floors, peers = [], [], {release: [] for release in targets}
        turns = [(ours, rig.module), *((peers[release], partial(rig.systemd, release)) for release in peers)]
        for _ in range(options.runs):
            for timings, program in turns:
                rig.reset(suffix)
                timings.append(program())
                rig.check_slot(images.GIB, sha256)
            floors += [rig.floor(decompressor, payload(suffix))] if decompressor else []
        module = typical(ours)
        shares = {
            release: judged(module.seconds / typical(peers[release]).seconds, target, ".2f")
            for release, target in targets.items()
        }
        yield (
            name,
            _megabytes(payload(suffix).stat().st_size),
            *(_with_cpu(typical(runs)) if runs else "" for runs in (ours, *map(peers.get, RELEASES), floors)),
            *(shares.get(release, "") for release in RELEASES),
            f"{module.seconds / typical(floors).seconds:.2f}" if floors else "",
            judged(module.megabytes, 90, ".0f", " MB"),
        )


def large(rig: Rig, options: argparse.Namespace) -> Rows:
    yield "image, as multi-block xz", "module", "for each GiB", "CPU for each GiB", "peak memory"
    for count in (1, options.gibibytes):
        with _repeated(rig, count, delta=False) as sha256:
            rig.reset("large", gibibytes=count)
            timing = rig.module()
            rig.check_slot(count * images.GIB, sha256)
        memory = judged(timing.megabytes, _MEMORY_TARGET, ".0f", " MB")
        each = (f"{seconds / count:.1f} s" for seconds in (timing.seconds, timing.cpu_seconds))
        yield f"{count} GiB", _seconds(timing), *each, memory


def large_delta(rig: Rig, options: argparse.Namespace) -> Rows:
    yield "image, as a delta", "fetched", "module", "peak memory"
    count, base = options.gibibytes, images.image("one-behind", "ext4")
    with _repeated(rig, count, delta=True) as sha256:
        rig.reset("large", gibibytes=count, installed=(chunk for _ in range(count) for chunk in chunks_of(base)))
        timing = rig.module()
        rig.check_slot(count * images.GIB, sha256)
    memory = judged(timing.megabytes, _MEMORY_TARGET, ".0f", " MB")
    yield f"{count} GiB", _megabytes(timing.result["bytes_downloaded"]), _seconds(timing), memory


def idle(rig: Rig, options: argparse.Namespace) -> Rows:
    yield "run", "time", "requests", "against fact gathering", "peak memory"
    rig.reset("xz")
    rig.module()
    before, runs = len(rig.nginx.requests()), 3 * options.runs
    pairs = [(rig.module(), rig.module("setup")) for _ in range(runs)]
    module, facts = typical([pair[0] for pair in pairs]), typical([pair[1] for pair in pairs])
    asked = [request.path.rpartition("/")[2] for request in rig.nginx.requests()[before:]]
    yield "Ansible's fact gathering", _seconds(facts), "", "", f"{facts.megabytes:.0f} MB"
    ratio = judged(module.seconds / facts.seconds, 1.0, ".2f")
    yield "nothing to do", _seconds(module), ", ".join(asked[: len(asked) // runs]), ratio, f"{module.megabytes:.0f} MB"
    for lines in (10_000, 100_000):
        manifest = SERVED / "long" / "SHA256SUMS"
        manifest.parent.mkdir(exist_ok=True)
        names = (f"os_1.{number}.img" if number % 2 else f"other_{number}.efi" for number in range(lines))
        manifest.write_text("".join(f"{hashlib.sha256(name.encode()).hexdigest()}  {name}\n" for name in names))
        rig.signer.sign(manifest)
        rig.point_at("long")
        timing = typical([rig.module() for _ in range(options.runs)])
        yield f"the same, with {lines:,} lines in the manifest", _seconds(timing), "", "", f"{timing.megabytes:.0f} MB"


def deltas(rig: Rig, options: argparse.Namespace) -> Rows:
    yield "image", "change", "fetched", "of the full xz", "requests", "time at 100 Mbit/s", "peak memory"
    for file_system, target in (("erofs", 5), ("ext4", 10)):
        image, full = payload("raw", file_system), payload("small.xz", file_system)
        sha256 = digest_of(chunks_of(image))
        rig.publish(f"{file_system}-delta", full, delta=True)
        rig.publish(f"{file_system}-full", full)
        for tree, kind in (("one-behind", "delta"), ("release", "delta"), ("release", "full")):
            rig.reset(f"{file_system}-{kind}", installed=chunks_of(images.image(tree, file_system)))
            before = len(rig.nginx.requests())
            with _slow_line():
                timing = rig.module()
            rig.check_slot(image.stat().st_size, sha256)
            requests = rig.nginx.requests()[before:]
            size = sum(request.size for request in requests)
            share = 100 * size / full.stat().st_size
            changed = images.changed_packages(tree, "current")
            change = (
                f"one package ({changed[0]})" if tree == "one-behind" else f"point release ({len(changed)} packages)"
            )
            yield (
                file_system,
                change if kind == "delta" else "any, without side files",
                _megabytes(size),
                judged(share, target, ".1f", " %") if tree == "one-behind" else f"{share:.1f} %",
                str(len(requests)),
                _seconds(timing),
                f"{timing.megabytes:.0f} MB",
            )


def far(rig: Rig, options: argparse.Namespace) -> Rows:
    yield "download", "ranges in a request", "fetched", "requests", "time", "of the full download", "peak memory"
    image, full = payload("raw", "erofs"), payload("small.xz", "erofs")
    sha256 = digest_of(chunks_of(image))
    rig.publish("erofs-delta", full, delta=True)
    rig.publish("erofs-full", full)
    timings = []
    for kind, ranges, directives in (("full", "", ""), ("delta", "many", ""), ("delta", "one", "max_ranges 1;")):
        rig.reset(f"erofs-{kind}", installed=chunks_of(images.image("one-behind", "erofs")))
        line = Line(_ROUND_TRIP, _BYTES_PER_SECOND)
        with contextlib.closing(ReleaseHost(SERVED, line, directives)) as releases:
            rig.point_at(f"erofs-{kind}", releases.url)
            timings.append(timing := rig.module())
            requests = len(releases.front.requests()) + len(releases.store.requests())
        rig.check_slot(image.stat().st_size, sha256)
        share = judged(timing.seconds / timings[0].seconds, 0.5, ".2f") if ranges else ""
        memory = f"{timing.megabytes:.0f} MB"
        yield kind, ranges, _megabytes(line.delivered), str(requests), _with_cpu(timing), share, memory


@contextlib.contextmanager
def _slow_line() -> Iterator[None]:
    """The loopback device is that of the benchmark's own network namespace."""
    run("tc", "qdisc", "add", "dev", "lo", "root", "tbf", "rate", "100mbit", "burst", "128k", "latency", "100ms")
    try:
        yield
    finally:
        run("tc", "qdisc", "del", "dev", "lo", "root")


@contextlib.contextmanager
def _repeated(rig: Rig, count: int, *, delta: bool) -> Iterator[str]:
    """Serves the image `count` times over, and gives the hash of that."""
    path = rig.work / "large.xz"
    with open(path, "wb") as file:
        file.writelines(chunk for _ in range(count) for chunk in chunks_of(payload("xz")))
    rig.publish("large", path, delta=delta)
    try:
        yield digest_of(chunk for _ in range(count) for chunk in chunks_of(payload("raw")))
    finally:
        for served in (path, *(SERVED / "large").iterdir()):
            served.unlink()


def judged(value: float, target: float, form: str, unit: str = "") -> str:
    return f"{value:{form}}{unit} ({'target' if value <= target else 'MISSES'} {target:g}{unit})"


def _seconds(timing: Timing) -> str:
    return f"{timing.seconds:.2f} s"


def _with_cpu(timing: Timing) -> str:
    return f"{_seconds(timing)} ({timing.cpu_seconds:.2f})"


def _megabytes(size: int) -> str:
    return f"{size / 1e6:.1f} MB"
