"""Measures the collection against systemd-sysupdate 257 and 262, and prints the tables of docs/performance.md."""

from __future__ import annotations

import argparse
import contextlib
import ctypes
import os
import re
from collections.abc import Iterable
from pathlib import Path

import apply_idle
import jobs
import lists
import parts
import relay
import rollout_scale
from rig import Rig

from support.systemd import RELEASES, systemd_tree
from support.tools import CHECKOUT, run

_PAGE = CHECKOUT / "docs" / "performance.md"
_TABLES = {
    "speed": parts.speed,
    "large": parts.large,
    "idle": parts.idle,
    "deltas": parts.deltas,
    "far": parts.far,
    "large-delta": parts.large_delta,
    "relay": relay.table,
}
_WITHOUT_IMAGES = {"jobs": jobs.table, "modules": jobs.idle_table, "lists": lists.table}
_ON_FLEETS = {
    "playbooks": rollout_scale.playbook_table,
    "apply": lambda options: apply_idle.apply_table(options.hosts, options.runs),
    "rollout": rollout_scale.rollout_table,
}
_PARTS = [*_TABLES, *_WITHOUT_IMAGES, *_ON_FLEETS]
# Publishing its image takes minutes.
_DEFAULT_PARTS = [name for name in _PARTS if name != "large-delta"]
_CLONE_NEWNS, _CLONE_NEWNET = 0x20000, 0x40000000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_DEFAULT_PARTS, dest="parts")
    parser.add_argument(
        "--payloads", nargs="+", choices=parts.PAYLOADS, default=list(parts.PAYLOADS), help="for speed and relay"
    )
    parser.add_argument("--jobs", nargs="+", choices=jobs.JOBS, default=list(jobs.JOBS), help="for jobs")
    parser.add_argument("--runs", type=int, default=5, help="how many runs each median is of")
    parser.add_argument("--gibibytes", type=int, default=10, help="the size of the large image")
    parser.add_argument("--hosts", type=int, default=20, help="for playbooks, apply and rollout")
    parser.add_argument("--write-docs", action="store_true", help="also put the tables into docs/performance.md")
    options = parser.parse_args()
    if os.geteuid() != 0:
        raise SystemExit("The benchmarks need root, for a chroot and a network namespace.")
    tables = [name for name in options.parts if name in _TABLES]
    for release in RELEASES if {*_TABLES, *_WITHOUT_IMAGES} & {*options.parts} else ():
        systemd_tree(release)
    if tables:
        parts.build_images(tables, options.payloads)
    if ctypes.CDLL(None).unshare(_CLONE_NEWNS | _CLONE_NEWNET) != 0:
        raise SystemExit("No private mount and network namespace could be made.")
    run("mount", "--make-rprivate", "/")
    run("ip", "link", "set", "lo", "up")
    found = {"machine": [_machine()]}
    print(*found["machine"])
    if tables:
        with contextlib.closing(Rig()) as rig:
            found["playbook"] = [parts.from_a_playbook(rig)]
            print(*found["playbook"])
            found |= {name: _printed(name, _TABLES[name](rig, options)) for name in tables}
    for name in (name for name in options.parts if name in _WITHOUT_IMAGES):
        with contextlib.closing(Rig()) as rig:
            found[name] = _printed(name, _WITHOUT_IMAGES[name](rig, options))
    for name in (name for name in options.parts if name in _ON_FLEETS):
        found[name] = _printed(name, _ON_FLEETS[name](options))
    if options.write_docs:
        _write_docs(found)


def _printed(name: str, rows: Iterable[tuple[str, ...]]) -> list[str]:
    """Prints each row as it is measured, and returns the lines of the table."""
    print(f"\n## {name}\n")
    lines: list[str] = []
    for row in rows:
        new = [f"| {' | '.join(cells)} |" for cells in ([row] if lines else [row, ["---"] * len(row)])]
        print(*new, sep="\n", flush=True)
        lines += new
    return lines


def _machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores, system = len(os.sched_getaffinity(0)), os.uname()
    return (
        f"Measured on {cores} cores of {model[1] if model else system.machine}, Linux {system.release.split('-')[0]}."
    )


def _write_docs(found: dict[str, list[str]]) -> None:
    page = _PAGE.read_text()
    for name, lines in found.items():
        before, start, rest = page.partition(f"<!-- bench: {name} -->\n")
        if start:
            page = before + start + "".join(f"{line}\n" for line in lines) + rest[rest.index("<!-- end -->") :]
    _PAGE.write_text(page)


if __name__ == "__main__":
    main()
