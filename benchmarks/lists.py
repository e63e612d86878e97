"""How CPU time grows with each list that a host can have. In this process, since a module's start would hide it."""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial

from parts import Rows, judged
from rig import Rig

from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.definitions.kinds import KINDS
from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.info import InfoOptions, describe
from ansible_collections.imagefleet.linux.plugins.modules import sysupdate_feature
from support.engine import configure, info, machine_of, update
from support.extensions import Extensions
from support.host import Host

# Ten times the work, and some room for noise.
_TARGET = 12
Work = Callable[[], object]


def table(rig: Rig, options: argparse.Namespace) -> Rows:
    yield "run", "usual", "CPU time", "ten times as many", "ratio"
    for title, count, prepare in _LISTS:
        # In turns, because the speed of a shared machine drifts.
        pairs = [[_cpu(rig, prepare, size) for size in (count, 10 * count)] for _ in range(options.runs)]
        few, many = map(statistics.median, zip(*pairs))
        yield title, str(count), f"{few:.3f} s", f"{many:.3f} s", judged(many / few, _TARGET, ".1f")


def _cpu(rig: Rig, prepare: Callable[[Host, int], Work], count: int) -> float:
    with tempfile.TemporaryDirectory(dir=rig.memory) as directory:
        work = prepare(Host(directory, version="2"), count)
        start = time.process_time()
        work()
        return time.process_time() - start


def _write_definitions(host: Host, count: int) -> Work:
    """Half are features, each with a transfer."""
    definitions: list[dict[str, object]] = []
    for name in (f"part{number}" for number in range(count // 2)):
        source = {"type": "regular-file", "path": "/media", "match_pattern": f"{name}_@v.raw"}
        definitions.append({"name": name, "kind": "feature"})
        definitions.append({"name": name, "features": name, "source": source, "target": {"path": "/srv"}})
    return partial(configure, host, transfers=definitions, features=[])


def _define(host: Host, name: str, offered: range, installed: range, **more: object) -> None:
    place = {"Type": "regular-file", "MatchPattern": f"{name}_@v.raw"}
    host.define(name, source={**place, "Path": "/media"}, target={**place, "Path": "/srv", "InstancesMax": 2}, **more)
    for directory, versions in (("/media", offered), ("/srv", installed)):
        for version in versions:
            host.write(f"{directory}/{name}_{version}.raw", "content")


def _transfers(host: Host, count: int, *, check_mode: bool) -> Work:
    for number in range(count):
        _define(host, f"part{number}", range(3, 4), range(1, 3))
    return partial(update, host, check_mode=check_mode)


def _versions(host: Host, count: int) -> Work:
    _define(host, "os", range(count), range(1, 3))
    return partial(info, host)


def _features(host: Host, count: int) -> Work:
    for name in (f"part{number}" for number in range(count)):
        host.write(f"/usr/lib/sysupdate.d/{name}.feature", "[Feature]\n")
        _define(host, name, range(2, 3), range(0), transfer={"Features": name})
    return partial(configure, host, module=sysupdate_feature, name=[f"part{number}" for number in range(0, count, 2)])


def _components(host: Host, count: int) -> Work:
    for name in (f"part{number}" for number in range(count)):
        _define(host, name, range(2, 3), range(2, 3), directory=f"/usr/lib/sysupdate.{name}.d")
    return partial(configure, host, update_components=True)


def _extensions(host: Host, count: int) -> Work:
    extensions = Extensions(host)
    for number in range(count):
        extensions.directory(f"part{number}")
    return partial(describe, machine_of(host), InfoOptions(KINDS["sysext"]))


def _again(prepare: Callable[[Host, int], Work]) -> Callable[[Host, int], Work]:
    def prepare_and_run(host: Host, count: int) -> Work:
        work = prepare(host, count)
        work()
        return work

    return prepare_and_run


_LISTS = (
    ("writing definitions", 20, _write_definitions),
    ("the same, with nothing to do", 20, _again(_write_definitions)),
    ("checking transfers that each bring a version and drop one", 100, partial(_transfers, check_mode=True)),
    ("updating them", 100, partial(_transfers, check_mode=False)),
    ("listing the versions of a source", 100, _versions),
    ("an idle `sysupdate_feature`, with a transfer for each feature", 100, _again(_features)),
    ("an idle `sysupdate_configure` of components", 5, _again(_components)),
    ("listing extensions", 30, _extensions),
)
