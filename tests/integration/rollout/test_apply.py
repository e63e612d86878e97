"""`apply` and `rollout_apply`, through ansible-playbook."""

import contextlib
import json
import subprocess
import sys
import time

import pytest

from support.engine import define_file
from support.extensions import mounts_below
from support.features import Vendor
from support.fleet import events, kill_tree, note
from support.repository import Signer
from support.tools import require_root, run, thorough

CHECK = "! grep -qs broken {{ rollout_root }}/etc/app.conf {{ rollout_root }}/usr/share/broken"
SITE = {
    "name": "site",
    "kind": "confext",
    "files": [
        {"dest": "/etc/app.conf", "template": "app.conf.j2"},
        {"dest": "/etc/app.key", "content": "{{ app_key }}", "mode": "0600"},
    ],
}

# The answer of the module run whose number is in its file never comes.
STALLING_PYTHON = f"""#!/bin/sh
[ $# = 0 ] || exec {sys.executable} "$@"
echo >> "$0.calls"
[ "$(wc -l < "$0.calls")" = "$(cat "$0.last")" ] || exec {sys.executable}
{sys.executable} > /dev/null; touch "$0.stalled"; exec sleep 600
"""
STEPS = ("survey", "stage", "claim", "apply", "check", "close")


@pytest.fixture
def add(fleet, tmp_path):
    require_root()
    (tmp_path / "templates").mkdir()
    (tmp_path / "templates/app.conf.j2").write_text("name={{ inventory_hostname }} {{ mood | default('well') }}\n")
    common = {
        "rollout_drain_tasks": fleet.tasks("drain.yml", note("drain")),
        "rollout_undrain_tasks": fleet.tasks("undrain.yml", note("undrain")),
        "rollout_health_checks": [{"command": CHECK}],
        "rollout_guard": "none",
        "app_key": "hunter2-hunter2",
    }

    def add(name, **variables):
        host = fleet.add(name, **{**common, **variables})
        host.write("/usr/lib/systemd/system/systemd-sysext.service", "[Service]\nExecStart=systemd-sysext refresh\n")
        vendor = Vendor(host, fleet.repository, tmp_path)
        vendor.feature("devel", "1", "2", release="ID=_any\n")
        vendor.feature("broken", "1", "2", files={"usr/share/broken": "broken"})
        return host

    yield add
    for path in reversed(mounts_below(tmp_path)):
        run("umount", "--lazy", tmp_path / path, check=False)


def files_of(host):
    return {
        path: it
        for path, it in host.snapshot().items()
        if not path.startswith(("var", "run")) and ".systemd-" not in path
    }


def test_a_change_goes_out_in_waves_and_a_bad_one_stops_at_its_canary(fleet, add):
    declared = {"sysupdate_features": [], "sysupdate_features__tools": ["devel"], "sysext_images": [SITE]}
    one, two = add("web1", **declared), add("web2", **declared)
    done = fleet.run("apply", "--diff", "-vvv", waves=[1, "100%"])
    assert done.outcomes == {"web1": "updated", "web2": "updated"}
    assert events(fleet) == ["web1 drain", "web1 undrain", "web2 drain", "web2 undrain"]
    assert [two.path(path).read_text() for path in ("/etc/app.conf", "/usr/share/devel")] == ["name=web2 well\n", "1"]
    assert all(words in done.stdout for words in ("feature devel on", "+name=web1 well", "all of /etc read-only"))
    assert "hunter2" not in done.stdout + str(done.report) and "aHVudGVyMi1odW50ZXIy" not in done.stdout

    before = files_of(one), two.snapshot()
    for variables in fleet.inventory.values():
        variables.update(mood="broken", sysupdate_features__work={"devel": False})
    done = fleet.run("apply", fails=True)
    assert done.outcomes == {"web1": "rolled_back", "web2": "not_attempted"}
    assert done.hosts["web1"]["verdict"] == "bad"
    assert files_of(one) == before[0] and not list(one.root.rglob(".#*"))
    assert {path for path, it in two.snapshot().items() if before[1].get(path) != it} == {
        "var/lib/imagefleet/rollout.@declared.json"
    }
    assert (done.hosts["web1"]["running_version"], len(done.hosts["web1"]["change"])) == ("1", 12)
    assert "has failed on web1 before" in fleet.run("apply", "--limit", "web2", "--check").stdout


def kill_apply_after(fleet, step):
    python = fleet.directory / "python"
    python.write_text(STALLING_PYTHON)
    python.chmod(0o755)
    python.with_suffix(".last").write_text(str(STEPS.index(step) + 1))
    fleet.inventory["web1"]["ansible_python_interpreter"] = str(python)
    command, environment = fleet.command("apply")
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(command, env=environment, cwd=fleet.directory, **quiet) as controller:
        while not python.with_suffix(".stalled").exists():
            assert controller.poll() is None
            time.sleep(0.2)
        kill_tree(controller.pid)


@pytest.mark.parametrize("step", [one if one == "apply" else pytest.param(one, marks=thorough) for one in STEPS[1:]])
def test_a_kill_is_finished_by_one_rerun(fleet, add, step):
    host = add("web1", sysupdate_features=["devel"], sysext_images=[SITE])
    kill_apply_after(fleet, step)
    assert fleet.run("apply").report["clean"] and events(fleet)[-1] == "web1 undrain"
    assert (host.names("/var/lib/extensions"), host.names("/var/lib/confexts")) == (["devel_1.raw"], ["site"])
    assert host.path("/etc/app.conf").read_text() == "name=web1 well\n" and not list(host.root.rglob(".#*"))


@thorough
def test_a_rollout_leaves_a_host_alone_whose_change_is_unfinished(fleet, add):
    add("web1", sysupdate_features=["devel"])
    kill_apply_after(fleet, "apply")
    fleet.publish("2")
    (line,) = fleet.run("rollout", fails=True).hosts.values()
    assert line["outcome"] == "deferred" and "unfinished" in line["reason"]
    assert (events(fleet), fleet.running()) == (["web1 drain"], {"web1": "1"})


@thorough
def test_keys_and_components_change_below_a_confext_and_all_goes_off_in_waves(fleet, add, tmp_path, signer):
    one, two = (add(name, sysext_images=[SITE]) for name in ("web1", "web2"))
    fleet.run("apply")
    with contextlib.closing(Signer()) as other:
        (tmp_path / "other.gpg").write_bytes(other.keyring.read_bytes())
    Vendor(one, fleet.repository, tmp_path).release("k3s", "1")
    source = {"type": "url-file", "path": fleet.repository.url, "match_pattern": "k3s_@v.raw"}
    target = {"type": "regular-file", "path": "/var/lib/k3s", "current_symlink": "/etc/extensions/k3s.raw"}

    def apply(*, fails=False, **variables):
        for own in fleet.inventory.values():
            own.update(variables)
        return list(fleet.run("apply", fails=fails).outcomes.values())

    declared = {
        "sysupdate_keys": [str(signer.keyring), "other.gpg"],
        "sysupdate_features": ["devel"],
        "sysupdate_transfers": [{"name": "k3s", "component": "k3s", "source": source, "target": target}],
        "sysupdate_update_components": True,
    }
    before = files_of(one)
    assert apply(fails=True, mood="broken", **declared) == ["rolled_back", "not_attempted"]
    assert files_of(one) == before and not one.names("/var/lib/k3s")
    assert apply(mood="well") == ["updated", "updated"] and two.names("/usr/share") == ["devel", "k3s"]

    gone = [{"name": "site", "kind": "confext", "state": "absent"}]
    assert apply(sysupdate_features=[], sysext_images=gone) == ["updated", "updated"]
    assert events(fleet)[-4:] == ["web1 drain", "web1 undrain", "web2 drain", "web2 undrain"]
    assert (two.names("/usr/share"), two.names("/var/lib/extensions"), mounts_below(two.root)) == (["k3s"], [], ["usr"])
    assert not list(two.root.rglob(".#*"))


@thorough
def test_an_approved_change_is_the_only_one_that_goes_out_and_an_addon_takes_a_reboot(fleet, add, tmp_path):
    addon = {"pattern": "debug_@v.addon.efi", "transfer": {"Features": "debug"}, "Path": "/efi/loader/addons"}
    for host in (add(name, sysupdate_features=["debug"]) for name in ("web1", "web2")):
        host.write("/usr/lib/sysupdate.d/debug.feature", "[Feature]\n")
        define_file(host, fleet.repository.url, "50-debug", **addon)
    fleet.repository.publish({"debug_1.addon.efi": b"an addon"})
    assert "it is rebooted for that" in fleet.run("apply", "--check", plan_file="plan.json").stdout
    assert "feature debug on" in json.loads((tmp_path / "plan.json").read_text())["hosts"][0]["differences"]

    fleet.inventory["web2"]["sysupdate_features"] = ["debug", "devel"]
    done = fleet.run("apply", approved_plan="plan.json", fails=True)
    assert done.outcomes == {"web1": "updated", "web2": "deferred"}
    assert fleet.hosts["web1"].path("/var/log/boots").read_text().count("\n") == 1
    assert [host.names("/efi/loader/addons") for host in fleet.hosts.values()] == [["debug_1.addon.efi"], []]


@thorough
def test_status_shows_drift_and_a_host_that_matches_is_left_alone(fleet, add, tmp_path):
    vendor = Vendor(add("web1", sysupdate_features=["devel"]), fleet.repository, tmp_path)
    (tmp_path / "k3s.raw").write_bytes(vendor.build("k3s"))
    fleet.inventory["web1"]["sysext_images"] = [{"name": "k3s", "src": "k3s.raw"}]
    add("web2")
    assert "feature devel on" in fleet.run("status").stdout
    assert fleet.run("apply", soak=1).outcomes == {"web1": "updated", "web2": "already_current"}
    assert fleet.hosts["web1"].names("/var/lib/extensions") == ["devel_1.raw", "k3s.raw"]

    # The same change again, for a host that has drifted from it.
    fleet.hosts["web1"].path("/var/lib/extensions/devel_1.raw").unlink()
    assert fleet.run("apply", "--limit", "web1").outcomes == {"web1": "updated"}
    assert fleet.run("apply", "--limit", "web1").outcomes == {"web1": "already_current"}
    assert events(fleet) == ["web1 drain", "web1 undrain"] * 2


@thorough
def test_a_version_and_a_feature_have_one_verdict(fleet, add, tmp_path):
    host = add("web1", sysupdate_features=["broken"], rollout_tolerate=["lost_extensions"])
    done = fleet.run("rollout", apply=True, fails=True)
    assert (done.outcomes, fleet.running()) == ({"web1": "rolled_back"}, {"web1": "1"})
    assert not host.path("/etc/sysupdate.d").exists() and not host.path("/usr/share/broken").exists()

    # Only the image of version 2 defines the feature.
    vendor = Vendor(host, fleet.repository, tmp_path)
    vendor.feature("fresh", "2")
    (tmp_path / "image").mkdir()
    for name in ("fresh.feature", "50-fresh.transfer"):
        host.path(f"/usr/lib/sysupdate.d/{name}").rename(tmp_path / "image" / name)
    variables = fleet.inventory["web1"]
    variables["rollout_reboot_command"] += f" && cp {tmp_path}/image/* {host.root}/usr/lib/sysupdate.d/"
    variables["sysupdate_features"] = ["fresh"]
    assert (fleet.run("rollout", apply=True).outcomes, fleet.running()) == ({"web1": "updated"}, {"web1": "2"})
    assert host.path("/usr/share/fresh").read_text() == "2"

    variables["sysupdate_features"] = ["fresh", "devel"]
    boots = host.path("/var/log/boots").read_text()
    assert fleet.run("rollout", apply=True).outcomes == {"web1": "updated"}
    assert (host.path("/usr/share/devel").read_text(), host.path("/var/log/boots").read_text()) == ("2", boots)
    assert events(fleet) == ["web1 drain", "web1 undrain"] * 3
