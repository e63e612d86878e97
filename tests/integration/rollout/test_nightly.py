"""Channels, recalls, plans and fleets that are never all there. Each run has a host for each of many cases."""

import csv
import hashlib
import json
import time

import pytest
import yaml

from support.ansible import run_module
from support.docs_pages import saved_files
from support.fleet import ROLE, reboot, running, unreachable
from support.nightly import Channel, NightlyFleet, history, with_feature
from support.repository import Signer
from support.services.receiver import Receiver
from support.tools import CHECKOUT, thorough


@pytest.fixture
def fleet(tmp_path, repository):
    return NightlyFleet(tmp_path, repository)


def updated(host, version):
    run_module("sysupdate_transfer", root=host.root, state="present", version=version)
    assert reboot(host) == version
    return host


def test_each_channel_follows_its_publisher_and_the_facts_follow_the_hosts(fleet, repository, tmp_path):
    stones = Channel(repository, "stones").bring_out("1", "2", "3", stepping_stones=["2"])
    back = Channel(repository, "back").bring_out("1", "4")
    onward = Channel(repository, "onward").bring_out("5", "6")
    young = Channel(repository, "young").bring_out("1", "7")
    fleet.join("stepper", stones)
    updated(fleet.join("retreater", back), "4")
    run_module("sysupdate_transfer", root=fleet.join("doomed", back).root)
    fleet.join("advancer", onward, version="5")
    fleet.join("sick", onward, version="5", rollout_priority=1).write("/sick-on-6", "disk on fire")
    fleet.join("patient", young, rollout_min_age=3600)
    back.publish(revoke=["4"])
    onward.publish(revoke=["5"])
    cache = {"ANSIBLE_CACHE_PLUGIN": "jsonfile", "ANSIBLE_CACHE_PLUGIN_CONNECTION": str(tmp_path / "cache")}
    says = {"debug": {"msg": "{{ inventory_hostname }} has {{ ansible_facts['os_release'].image_version }}"}}
    play = [{"hosts": "all", "gather_facts": False, "tasks": [{"import_role": {"name": ROLE}}, says]}]
    with pytest.MonkeyPatch.context() as patch:
        for name, value in cache.items():
            patch.setenv(name, value)
        run = fleet.run(play, fails=True, max_failures=1)

    ends = {"stepper": "3", "retreater": "1", "doomed": "1", "advancer": "6", "sick": "5", "patient": "1"}
    assert fleet.running() == ends
    assert run.report["versions"] == {
        f"foobarOS/{name}": one for name, one in zip(("stones", "back", "onward", "young"), "3161")
    }
    assert {name for name, host in run.hosts.items() if host["canary"]} == {"stepper", "advancer"}
    assert [name for name, host in run.recap.items() if host["failed"]] == ["sick"]
    assert run.outcomes["sick"] == "failed" and "it runs 5, which is revoked" in run.hosts["sick"]["reason"]
    assert run.hosts["patient"]["warnings"] == ["7 is out, but is younger than rollout_min_age"]
    assert reboot(fleet.hosts["doomed"]) == reboot(fleet.hosts["retreater"]) == "1"

    assert "stepper has 3" in run.stdout and "retreater has 1" in run.stdout
    for name, version in ends.items():
        [cached] = (tmp_path / "cache").glob(f"*{name}")
        assert f'"image_version":"{version}"' in cached.read_text().replace("\\", "").replace(" ", "")
    assert history(fleet.hosts["stepper"])[0] == [("1", "2", "good"), ("2", "3", "good")]
    verdicts, [entry] = history(fleet.hosts["sick"])
    assert verdicts == [("5", "6", "bad")] and entry["run"] == run.report["id"] and "disk on fire" in entry["reason"]


def test_a_rollback_passes_a_revoked_version_by_and_needs_no_history(fleet, repository):
    channel = Channel(repository, "stable").bring_out("1", "2", "3")
    roomy = fleet.join("roomy", channel, slots=3)
    kernel = roomy.path("/usr/lib/sysupdate.d/70-kernel.transfer")
    kernel.write_text(kernel.read_text().replace("InstancesMax=2", "InstancesMax=3"))
    updated(updated(roomy, "2"), "3").write("/efi/loader/imagefleet/history.json/in-the-way")
    updated(fleet.join("tight", channel, version="2"), "3")
    channel.publish(revoke=["2"])
    run = fleet.run("rollback", fails=True)
    assert fleet.running() == {"roomy": "1", "tight": "3"}
    assert (
        run.outcomes == {"roomy": "rolled_back", "tight": "failed"} and "2 is revoked" in run.hosts["tight"]["reason"]
    )


def test_a_run_keeps_to_the_approved_plan(fleet, repository, tmp_path):
    channel, off = Channel(repository, "stable").bring_out("0", "1", "2"), unreachable(tmp_path)
    for name in ("web1", "web2", "moved"):
        fleet.join(name, channel, rollout_priority=-(name == "web2"))
    fleet.join("kiosk", channel, rollout_may_be_off=True, **off)
    debian = fleet.join_ordinary("debian")
    before, lenient = debian.snapshot(), {"skip_unmanaged": True, "fail_on_deferred": False}
    run = fleet.run("rollout", "--check", plan_file="plan.json", **lenient)
    plan = fleet.read("plan.json")
    assert "Checks: extensions, command" in run.stdout and plan["format_version"] == 1
    first = plan["hosts"]["web2"]
    assert (first["path"], first["wave"], first["canary"], first["checks"]) == (
        ["2"],
        1,
        True,
        ["extensions", "command"],
    )
    assert {one["name"]: one["sha256"] for one in first["files"]} == {
        path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in channel.path.glob("foobarOS_2*")
    }

    channel.bring_out("3")
    fleet.join("newcomer", channel)
    fleet.join("moved", channel, version="0")
    fleet.join("kiosk", channel, rollout_may_be_off=True)
    fleet.inventory["web2"]["rollout_priority"] = 5
    untouched = {name: fleet.hosts[name].snapshot() for name in ("newcomer", "moved", "kiosk")}
    run = fleet.run(approved_plan="plan.json", **lenient)
    assert fleet.running() == {"web1": "2", "web2": "2", "moved": "0", "kiosk": "1", "newcomer": "1"}
    assert {name: fleet.hosts[name].snapshot() for name in untouched} == untouched and debian.snapshot() == before
    assert run.hosts["web2"]["canary"] and run.outcomes["debian"] == "unmanaged"
    assert "it runs 0, and not 1" in run.hosts["moved"]["reason"]
    assert run.hosts["newcomer"]["reason"] == "it is not in the approved plan"
    assert (run.report["clean"], run.report["approved_plan"]) == (False, plan["id"])


def test_a_fleet_that_is_held_back_says_so_everywhere(fleet, repository, tmp_path):
    signer = Signer("brief")
    try:
        fingerprint = signer.gpg("--with-colons", "--list-keys").stdout.split("fpr:::::::::")[1][:40]
        signer.gpg("--quick-set-expire", fingerprint, "3d")
        signer.gpg("--output", signer.keyring, "--export")
        channel = Channel(repository, "stable", signer).add("devel_1.raw").bring_out("1", "2", valid_days=2)
        fleet.join("plain", channel)
        with_feature(fleet.join("builder", channel), channel)
    finally:
        signer.close()
    fleet.join_ordinary("debian")
    fleet.inventory["kiosk"] = {"rollout_may_be_off": True, **unreachable(tmp_path)}
    metrics = tmp_path / "fleet.prom"
    with Receiver() as receiver:
        services = {"webhook": {"url": receiver.url}, "metrics_file": metrics}
        run = fleet.run(fails=True, skip_unmanaged=True, fail_on_deferred=False, **services)
    assert [name for name, host in run.recap.items() if host["failed"]] == ["builder"]
    assert (run.report["clean"], run.report["halted"], run.outcomes["kiosk"]) == (False, None, "deferred")
    held = [{"host": "builder", "version": "2", "files": ["devel_2.raw"]}]
    last = receiver.messages[-1]
    assert run.report["held_back"] == last["held_back"] == held and "devel_2.raw" in last["text"]
    assert (
        "Clean." not in run.stdout
        and "builder cannot get devel_2.raw" in (tmp_path / "rollout-reports/latest.html").read_text()
    )
    assert [one.split()[1] for one in run.report["warnings"]] == ["manifest", "key"]
    assert last["warnings"] == run.report["warnings"] and fingerprint[-16:] in last["text"]

    files = [f"out/status.{ending}" for ending in ("json", "csv", "html")]
    arguments = json.dumps({"imagefleet_status_file": files})
    shown = fleet.run("status", "-e", arguments, skip_unmanaged=True, metrics_file=metrics)
    status, text = fleet.read(files[0]), metrics.read_text()
    assert status["warnings"] == run.report["warnings"] and "expires on" in shown.stderr
    assert status["unreachable"] == ["kiosk"] and status["hosts"]["debian"]["state"] == "unmanaged"
    with open(tmp_path / files[1], newline="") as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    assert [rows["builder"][key] for key in ("channel", "running_version", "features")] == ["stable", "1", "devel"]
    assert "Status of 4 hosts" in (tmp_path / files[2]).read_text()
    assert 'imagefleet_rollout_held_back{version="2",host="builder",file="devel_2.raw",fleet="fleet"} 1' in text
    assert 'imagefleet_rollout_clean{fleet="fleet"} 0' in text
    assert text.count('imagefleet_host_expiry_timestamp_seconds{host="plain"') == 2


@thorough
def test_the_status_has_versions_components_and_verdicts(fleet, repository):
    channel = Channel(repository, "stable").add("k3s_7.raw").bring_out("1", "2")
    host = fleet.join("web1", channel)
    host.write("/var/lib/k3s/k3s_7.raw", "k3s")
    source = {"Type": "url-file", "Path": channel.url, "MatchPattern": "k3s_@v.raw"}
    target = {"Type": "regular-file", "Path": "/var/lib/k3s", "MatchPattern": "k3s_@v.raw"}
    host.define("k3s", source=source, target=target, directory="/usr/lib/sysupdate.k3s.d")
    time.sleep(2)
    fleet.run(min_age=1)
    channel.publish(revoke=["2"])
    shown = fleet.run("status", "-e", "imagefleet_status_file=status.json")
    found = fleet.read("status.json")["hosts"]["web1"]
    assert [found[f"{one}_version"] for one in ("running", "next", "fallback")] == ["2", "2", "1"]
    assert (found["components"], found["revoked"], found["last_verdict"]) == ({"k3s": "7"}, ["2"], "good")
    assert "2 (revoked)" in shown.stdout and "k3s 7" in shown.stdout
    fleet.run("rollback")
    assert history(host)[0] == [("1", "2", "good"), ("2", "1", "bad")]
    assert ".json or .csv or .html" in fleet.run("status", "-e", "imagefleet_status_file=status.txt", fails=True).stdout


@thorough
def test_what_is_not_excused(fleet, repository, tmp_path):
    """A host that should be managed, one that the run itself has lost, and a release with no date."""
    fleet.publish("2")
    channel, mute = Channel(repository, "stable").bring_out("1", "2"), unreachable(tmp_path)
    fleet.join("broken", channel).write("/usr/lib/sysupdate.d/60-root.transfer", "[Source]\nType=nonsense\n")
    for definition in fleet.join("emptied", channel).path("/usr/lib/sysupdate.d").iterdir():
        definition.unlink()
    fleet.join_ordinary("declared", sysupdate_transfers=[{"name": "root"}])
    fleet.join(
        "killed", channel, rollout_may_be_off=True, rollout_drain_tasks=fleet.tasks("off.yml", {"set_fact": mute})
    )
    fleet.inventory["killed"].update(rollout_undrain_tasks="off.yml", rollout_reboot_timeout=1)
    fleet.join("neighbour", channel, rack="a")
    fleet.inventory["kiosk"] = {"rollout_may_be_off": True, "rack": "a", **mute}
    for name in ("neighbour", "kiosk"):
        fleet.inventory[name].update(rollout_failure_domain="rack", rollout_priority=1)
    fleet.add("undated", rollout_min_age=60)
    run = fleet.run(fails=True, skip_unmanaged=True, fail_on_deferred=False, max_failures=9, waves=["100%"])
    assert run.outcomes == {
        **dict.fromkeys(("broken", "emptied", "declared"), "failed"),
        "killed": "unreachable",
        "neighbour": "not_attempted",
        "kiosk": "deferred",
        "undated": "already_current",
    }
    assert "kiosk" in run.hosts["neighbour"]["reason"] and "does not say when" in run.hosts["undated"]["reason"]
    assert [name for name, host in run.recap.items() if not host["failed"]] == ["kiosk"]


@thorough
def test_a_plan_goes_on_after_a_halt_but_not_with_another_build(fleet, repository):
    channel = Channel(repository, "stable").bring_out("1", "2")
    for name in ("web1", "web2"):
        fleet.join(name, channel)
    fleet.run("rollout", "--check", plan_file="plan.json")
    original = (channel.path / "foobarOS_2.efi").read_bytes()
    channel.add("foobarOS_2.efi", content=b"another build").publish(replace=["2"])
    run = fleet.run(fails=True, approved_plan="plan.json")
    assert {host["error"] for host in run.hosts.values()} == {"checksum_mismatch"} and run.report[
        "bytes_downloaded"
    ] == 0

    channel.add("foobarOS_2.efi", content=original).bring_out("3", replace=["2"])
    gate = fleet.tasks("gate.yml", {"assert": {"that": "rollout_context.wave == 1"}})
    assert fleet.run(fails=True, approved_plan="plan.json", gate_tasks=gate).report["halted"]
    run = fleet.run(approved_plan="plan.json")
    assert run.outcomes == {"web1": "already_current", "web2": "updated"} and running(fleet.hosts["web2"]) == "2"
    assert "is the plan of a rollout" in fleet.run("rollback", fails=True, approved_plan="plan.json").report["halted"]
    assert "missing or empty" in fleet.run(fails=True, approved_plan="absent.json").report["halted"]
    assert "nobody has approved" in fleet.run(fails=True, approved_plan="").report["halted"]
    assert "plan.json" in fleet.run(fails=True, plan_file="plan.json/below").report["halted"]
    assert fleet.running() == {"web1": "2", "web2": "2"}


@thorough
def test_a_fleet_that_has_left_a_revoked_version_rests_and_then_takes_the_fix(fleet, repository):
    channel = Channel(repository, "stable").bring_out("1", "2")
    fleet.join("counted", channel)
    fleet.join("pinned", channel, efi_variables=True)
    fleet.join("born_there", channel, version="2")
    fleet.run(waves=["100%"])
    channel.publish(revoke=["2"])
    fleet.run("rollout", "--check", plan_file="plan.json")
    run = fleet.run(approved_plan="plan.json")
    assert run.report["clean"] and len(run.report["waves"]) > 1 and set(fleet.running().values()) == {"1"}
    assert {reboot(host) for host in fleet.hosts.values()} == {"1"}

    run = fleet.run(plan_file="idle.json")
    assert run.report["clean"] and not any(host["changed"] for host in run.recap.values())
    assert {host["outcome"] for host in fleet.read("idle.json")["hosts"].values()} == {"already_current"}
    assert {host["error"] for host in fleet.run(fails=True, version="2").hosts.values()} == {"version_revoked"}
    channel.bring_out("3")
    fleet.run(waves=["100%"])
    assert {reboot(host) for host in fleet.hosts.values()} == {"3"}
    assert history(fleet.hosts["pinned"])[0] == [("1", "2", "good"), ("2", "1", "good"), ("1", "3", "good")]


@thorough
def test_the_channels_of_the_manual_and_a_kernel_that_does_not_boot(fleet, repository):
    files = saved_files(CHECKOUT / "docs/channels.md")
    for name in ("stable", "testing"):
        channel = Channel(repository, name).bring_out("1", "2")
        fleet.join(name, channel, efi_variables=True, **yaml.safe_load(files[f"group_vars/{name}.yml"]))
    channel.add("foobarOS_2.efi", content=b"panic").publish(replace=["2"])
    run = fleet.run(fails=True)
    assert run.report["versions"] == {"foobarOS/stable": "1", "foobarOS/testing": "2"}
    assert run.outcomes == {"stable": "already_current", "testing": "rolled_back"}
    verdicts, [entry] = history(fleet.hosts["testing"])
    assert verdicts == [("1", "2", "bad")] and "did not boot" in entry["reason"]
    channel.publish(revoke=["2"])
    assert fleet.run().report["clean"]


@thorough
def test_a_component_keeps_to_its_plan_and_leaves_a_revoked_version(fleet, repository):
    tools = Channel(repository, "tools")
    tools.options["patterns"] = ["k3s_@v.raw"]
    tools.add("k3s_1.raw").publish()
    host = fleet.join("web1", Channel(repository, "stable").bring_out("1"))
    source = {"Type": "url-file", "Path": tools.url, "MatchPattern": "k3s_@v.raw"}
    target = {"Type": "regular-file", "Path": "/var/lib/k3s", "MatchPattern": "k3s_@v.raw", "CurrentSymlink": "k3s.raw"}
    host.define("k3s", source=source, target=target, directory="/usr/lib/sysupdate.k3s.d")
    run_module("sysupdate_transfer", root=host.root, component="k3s")
    current, k3s = host.path("/var/lib/k3s") / "k3s.raw", {"component": "k3s", "refresh": []}

    tools.add("k3s_2.raw").publish()
    fleet.run("rollout", "--check", plan_file="plan.json", **k3s)
    tools.add("k3s_3.raw").publish()
    assert fleet.run(fails=True, approved_plan="plan.json").outcomes == {"web1": "deferred"}
    fleet.run("stage", approved_plan="plan.json", **k3s)
    fleet.run(approved_plan="plan.json", **k3s)
    assert current.read_text() == "k3s_2.raw"
    tools.publish(revoke=["2", "3"])
    assert "k3s 2 (revoked)" in fleet.run("status").stdout
    assert fleet.run(**k3s).report["clean"] and current.read_text() == "k3s_1.raw"
    assert history(host, component="k3s")[0] == [("1", "2", "good"), ("2", "1", "good")] and history(host)[0] == []
