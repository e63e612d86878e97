"""Rollouts with no reboot, of an extension that is really merged."""

import pytest

from support.ansible import run_module
from support.fleet import Fleet
from support.host import Host
from support.tools import require, require_root, run


def publish_tool(fleet, version, *, release="ID=_any", status="ok"):
    tree = Host(fleet.directory / f"tool-{version}")
    tree.path("/usr/lib/os-release").unlink()
    tree.write("/usr/lib/extension-release.d/extension-release.tool", f"{release}\n")
    tree.write("/usr/share/tool", f"{version} {status}")
    run("mkfs.erofs", fleet.directory / "tool.raw", tree.root)
    fleet.repository.publish({f"tool_{version}.raw": (fleet.directory / "tool.raw").read_bytes()})


@pytest.fixture
def fleet(tmp_path, repository):
    require_root()
    require("mkfs.erofs")
    fleet = Fleet(tmp_path, repository)
    check = {"command": ["grep", "ok", "{{ rollout_root }}/usr/share/tool"]}
    publish_tool(fleet, "1")
    for name, target in (
        ("linked", {"Path": "/var/lib/tool", "CurrentSymlink": "/etc/extensions/tool.raw"}),
        ("versioned", {"Path": "/var/lib/extensions/tool.raw.v"}),
    ):
        host = fleet.add(name, rollout_component="tool", rollout_health_checks=[check], rollout_reboot_command="false")
        source = {"Type": "url-file", "Path": repository.url, "MatchPattern": "tool_@v.raw"}
        host.define("tool", source=source, target={**target, "InstancesMax": 2}, directory="/etc/sysupdate.tool.d")
        run_module("sysupdate_transfer", root=host.root, component="tool")
        run_module("sysext_merge", root=host.root)
    yield fleet
    for host in fleet.hosts.values():
        run_module("sysext_merge", root=host.root, state="unmerged")


def served(fleet):
    return {host.path("/usr/share/tool").read_text() for host in fleet.hosts.values()}


def test_a_component_goes_forward_and_is_pointed_back_when_it_is_bad(fleet):
    publish_tool(fleet, "2")
    assert set(fleet.run(waves=["100%"]).outcomes.values()) == {"updated"}
    assert served(fleet) == {"2 ok"}

    publish_tool(fleet, "3", status="crashes")
    assert set(fleet.run(fails=True, waves=["100%"]).outcomes.values()) == {"rolled_back"}
    assert served(fleet) == {"2 ok"}

    # No check would notice this one: it is simply not merged.
    publish_tool(fleet, "4", release="ID=another")
    result = fleet.run("rollout", "--limit=linked", fails=True, health_checks=[])
    assert set(result.outcomes.values()) == {"rolled_back"} and "ID=another" in result.hosts["linked"]["reason"]
    assert served(fleet) == {"2 ok"} and set(fleet.running().values()) == {"1"}
