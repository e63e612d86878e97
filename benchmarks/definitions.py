"""How the CPU time of sysupdate_configure grows with the number of definitions."""

from __future__ import annotations

import statistics
import tempfile
import time
from collections.abc import Iterator

from parts import judged

from support.engine import configure
from support.host import Host

_FEW, _MANY = 20, 200
# Ten times the work, and some room for noise.
_TARGET = 12


def table(runs: int) -> Iterator[tuple[str, ...]]:
    yield "run", f"{_FEW} definitions", f"{_MANY} definitions", "ratio"
    # In turns, because the speed of a shared machine drifts.
    pairs = [(_cpu(_FEW), _cpu(_MANY)) for _ in range(runs)]
    few, many = ([statistics.median(times) for times in zip(*side)] for side in zip(*pairs))
    for name, short, long in zip(("writing them", "nothing to do"), few, many):
        yield name, f"{short:.3f} s", f"{long:.3f} s", judged(long / short, _TARGET, ".1f")


def _cpu(count: int) -> list[float]:
    """In this process, since the start of a module would hide the growth. Half are features, each with a transfer."""
    definitions: list[dict[str, object]] = []
    for name in (f"part{number}" for number in range(count // 2)):
        source = {"type": "regular-file", "path": "/media", "match_pattern": f"{name}_@v.raw"}
        definitions.append({"name": name, "kind": "feature"})
        definitions.append({"name": name, "features": name, "source": source, "target": {"path": "/srv"}})
    times = []
    with tempfile.TemporaryDirectory() as directory:
        host = Host(directory)
        for is_first in (True, False):
            start = time.process_time()
            assert configure(host, transfers=definitions, features=[])["changed"] == is_first
            times.append(time.process_time() - start)
    return times
