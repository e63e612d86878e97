import os
from datetime import datetime, timezone

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.metrics import write_progress, write_status
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services.progress import HostVersion
from support.services.variables import ODD_NAMES, run_of

NOW = datetime(2030, 12, 22, 23, tzinfo=timezone.utc).timestamp()


def test_a_status_keeps_the_run_and_the_hosts_that_it_leaves_out(tmp_path):
    path, run = (
        tmp_path / "fleet.prom",
        run_of("seen", "gone", *ODD_NAMES, support_end="2031-01-01", event="halt", halted="trouble"),
    )
    write_progress(str(path), run, NOW, ())
    before = path.read_bytes().split(b"\n")
    assert b'imagefleet_host_support_remaining{host="seen",fleet="fleet"} 10' in before
    assert (
        b'imagefleet_rollout_hosts{outcome="pending",fleet="fleet"} 10' in before
        and b'imagefleet_rollout_halted{fleet="fleet"} 1' in before
    )

    with open(path, "rb") as reader:
        write_status(str(path), [HostVersion("seen", "os", "3", "soon")], NOW, ["seen", *ODD_NAMES])
        assert reader.read().split(b"\n") == before
    after = path.read_bytes().split(b"\n")
    assert set(after) - set(before) == {b'imagefleet_host_info{host="seen",image="os",version="3",fleet="fleet"} 1'}
    assert {line.split(b'"')[1] for line in set(before) - set(after)} == {b"seen", b"gone"}
    assert os.listdir(tmp_path) == ["fleet.prom"] and path.stat().st_mode & 0o777 == 0o644


def test_the_lines_of_release_1_1_get_their_fleet(tmp_path):
    path = tmp_path / "site a.prom"
    old = ["rollout_halted 1", 'rollout_info{mode="stage"} 1', 'host_support_remaining{host="a,fleet=\\"b"} -3']
    path.write_text("".join(f"imagefleet_{line}\n" for line in old))
    for _ in range(2):
        write_status(str(path), [], NOW, ['a,fleet="b'])
        assert [line for line in path.read_text().splitlines() if line[0] != "#"] == [
            'imagefleet_rollout_info{mode="stage",fleet="site a"} 1',
            'imagefleet_rollout_halted{fleet="site a"} 1',
            'imagefleet_host_support_remaining{host="a,fleet=\\"b",fleet="site a"} -3',
        ]


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(FleetError, match=f"{tmp_path}: Is a directory"):
        write_status(str(tmp_path), [], NOW, ())
