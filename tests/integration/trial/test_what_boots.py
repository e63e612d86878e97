"""What runs and what boots next is read from the firmware and the disk: profiles, pins, other loaders, discovery."""

import json
import sys

import pytest

from support.ansible import check_apply_twice, run_module
from support.boot import EFI_VARIABLES, LOADERS, bootctl_default, set_variables, unified_kernel, variables
from support.engine import info, refused, steps, update
from support.fleet import Fleet, kernels
from support.tools import CHECKOUT, run, thorough
from support.trial import step

STAND_IN = f"{sys.executable} -SE {CHECKOUT}/tests/support/stand_in_loader.py"
PROFILES = ("main", "live", "ipe", ("factory-reset", "roothash=00 systemd.factory_reset=1"))


def kernel(version, *, says=None, bound=True, profiles=PROFILES):
    release = f"ID=foobar\nVERSION_ID=1\nIMAGE_ID=foobarOS\nIMAGE_VERSION={says or version}\n"
    return unified_kernel(release, f"roothash={version.encode().hex()}" if bound else "quiet", profiles)


@pytest.fixture
def fleet(tmp_path, repository):
    return Fleet(tmp_path, repository)


def add(fleet, name="host", *, loader=257, pins=None, inventory=None, **image):
    """A host that has booted version 1 through `loader`."""
    host = fleet.add(name, rollout_reboot_command=STAND_IN + " {{ rollout_root }}", **(inventory or {}))
    host.write("/efi/EFI/Linux/foobarOS_1.efi", kernel("1", **image))
    set_variables(host, LoaderInfo=LOADERS[loader], **(pins or {}))
    reboot(host)
    return host


def publish(fleet, version, **image):
    fleet.publish(version, **{f"foobarOS_{version}.efi": kernel(version, **image)})


def reboot(host):
    """Returns the version of the kernel and the number of the profile, as in 2@0."""
    run(*STAND_IN.split(), host.root)
    return boots(host)[-1]


def boots(host):
    return host.path("/boots").read_text().split()


def boot(host, **options):
    return run_module("sysupdate_boot", root=host.root, **options)


def test_a_rollout_and_its_rollback_keep_the_profile_and_move_every_pin(fleet):
    publish(fleet, "2")
    hosts = {
        (257, "0"): add(fleet, "main-257"),
        (257, "2"): add(fleet, "ipe-257", pins={"LoaderEntryDefault": "foobarOS_1.efi@ipe"}),
        (262, "2"): add(fleet, "ipe-262", loader=262, pins={"LoaderEntryPreferred": "foobarOS_1.efi@ipe"}),
        (262, "0"): add(fleet, "preferred-262", loader=262, pins={"LoaderEntryPreferred": "foobarOS_1.efi"}),
    }
    names = {"0": "main", "2": "ipe"}
    for playbook, version in (("rollout", "2"), ("rollback", "1")):
        result = fleet.run(playbook, waves=["100%"], guard="none")
        assert "WARNING" not in result.stderr and [host["warnings"] for host in result.hosts.values()] == [[]] * 4
        for (loader, profile), host in hosts.items():
            assert boots(host)[-1] == reboot(host) == f"{version}@{profile}"
            assert {started[-1] for started in boots(host)} == {profile}
            assert bootctl_default(host, loader) == f"foobarOS_{version}.efi@{names[profile]}"


@pytest.mark.parametrize(("loader", "name"), [(257, "foobarOS_2.efi"), (262, "foobarOS_2+1-0.efi")])
def test_the_second_boot_of_a_trial_is_the_old_version(fleet, loader, name):
    publish(fleet, "2")
    host = add(fleet, loader=loader, pins={"LoaderEntryDefault": "*@ipe"})
    step(host, "apply", version="2")
    assert kernels(host) == ["foobarOS_1.efi", name]
    assert bootctl_default(host, loader) == "foobarOS_2.efi@ipe"
    assert [reboot(host), reboot(host)] == ["2@2", "1@2"]
    step(host, "revert", version="2", previous="1")
    assert (reboot(host), variables(host)["LoaderEntryDefault"]) == ("1@2", "*@ipe")


def test_a_profile_is_followed_by_its_name_and_a_version_without_it_is_refused(fleet):
    host = add(fleet, pins={"LoaderEntryDefault": "*@ipe"})
    publish(fleet, "2", profiles=("main", "live"))
    refused(host, "no_boot_profile", call=step, action="stage", version="2", unchanged=False)
    assert step(host, "apply", version="2", fails=True)["error"]["code"] == "no_boot_profile"
    assert reboot(host) == "1@2"
    publish(fleet, "3", profiles=("main", "ipe", "live"))
    step(host, "apply", version="3")
    assert reboot(host) == "3@1"
    assert step(host, "check", finalise=True)["problems"] == []


def test_a_trial_that_release_1_0_0_left_in_the_wrong_profile_goes_back(fleet):
    publish(fleet, "2")
    host = add(fleet, loader=262)
    update(host)
    set_variables(host, LoaderInfo=LOADERS[257], LoaderEntryDefault="foobarOS_1.efi", LoaderEntryOneShot="foobar??_2*")
    trial = {"version": "2", "previous": "1", "state": "open", "boot_id": "x", "default": None, "guard": None}
    record = {"format": 1, "trial": {**trial, "guard_files": [], "units": []}, "rejected": []}
    host.write("/efi/loader/imagefleet/rollout.json", json.dumps(record))
    assert reboot(host) == "2@1"
    result = fleet.run(fails=True)
    assert result.outcomes == {"host": "rolled_back"} and "the profile live" in result.hosts["host"]["reason"]
    assert boots(host)[-1] == reboot(host) == "1@0"


@pytest.mark.parametrize("staged_first", [False, True])
def test_a_transfer_alone_leaves_no_counter_that_starts_another_profile(fleet, staged_first):
    publish(fleet, "2")
    host = add(fleet)
    if staged_first:
        update(host, state="staged")
    result = check_apply_twice("sysupdate_transfer", host.snapshot, root=host.root, tolerate=["no_fallback"])
    assert steps(result)[-1] == "install foobarOS_2.efi" and result["reboot_required"]
    assert "no boot counter" in "".join(result["warnings"])
    assert reboot(host) == "2@0"


def test_the_first_version_with_profiles_gets_no_counter_either(fleet):
    publish(fleet, "2")
    host = add(fleet, profiles=())
    update(host, tolerate=["no_fallback"])
    assert reboot(host) == "2@0"


def test_a_counter_that_systemd_gave_is_taken_away(fleet):
    publish(fleet, "2")
    host = add(fleet, loader=262)
    assert steps(update(host))[-1] == "install foobarOS_2+3-0.efi"
    set_variables(host, LoaderInfo=LOADERS[257])
    assert boot(host)["next_entry"] == "foobarOS_2.efi@live"
    assert boot(host, state="next", version="2", fails=True)["error"] == "no_boot_profile"
    assert steps(update(host)) == ["install foobarOS_2.efi"]
    assert boot(host, state="trial", version="2", fails=True)["error"] == "no_boot_profile"
    assert reboot(host) == "2@0"


def test_the_survey_refuses_a_boot_that_it_cannot_answer_for(fleet):
    publish(fleet, "2")
    set_variables(add(fleet, "grub"), LoaderInfo="GRUB 2.12")
    set_variables(add(fleet, "no-loader"), LoaderInfo=None, StubInfo="systemd-stub 257")
    add(fleet, "resetting", pins={"LoaderEntryOneShot": "*@factory-reset"})
    add(fleet, "discovering", bound=False)
    add(fleet, "no-manager", inventory={"rollout_health_checks": [{"unit": "app.service"}]})
    add(fleet, "no-host", inventory={"rollout_health_checks": [{"url": "http:///ready"}]})
    add(fleet, "no-status", inventory={"rollout_health_checks": [{"url": "http://localhost/", "status": "ok"}]})
    unwritable = add(fleet, "no-variables")
    for name in unwritable.names(EFI_VARIABLES):
        unwritable.path(f"{EFI_VARIABLES}/{name}").unlink()
    unwritable.path(EFI_VARIABLES).rmdir()
    before = {name: host.snapshot() for name, host in fleet.hosts.items()}
    result = fleet.run(fails=True)
    for name, (code, words) in {
        "grub": ("unknown_boot_loader", "GRUB 2.12"),
        "no-loader": ("unknown_boot_loader", "rollout_boot_tasks"),
        "resetting": ("no_boot_profile", "factory state"),
        "discovering": ("rollout_risk", "the old kernel would mount the new version"),
        "no-manager": ("invalid_option", "cannot run"),
        "no-host": ("invalid_option", "a host"),
        "no-status": ("invalid_option", "'ok'"),
        "no-variables": ("rollout_risk", "wrong profile"),
    }.items():
        assert result.hosts[name]["error"] == code and words in result.hosts[name]["reason"]
    assert {name: host.snapshot() for name, host in fleet.hosts.items()} == before
    assert boot(fleet.hosts["grub"], state="default", version="1", fails=True)["error"] == "unknown_boot_loader"
    assert not step(fleet.hosts["grub"], "survey", activation="tasks")["rehearsal"]["refusal"]


def test_where_systemd_discovers_the_root_going_back_really_does(fleet):
    publish(fleet, "2", bound=False)
    host = add(fleet, bound=False, inventory={"rollout_tolerate": ["no_fallback", "no_guard"]})
    host.write("/sick-on-2")
    assert fleet.run(fails=True).outcomes == {"host": "rolled_back"}
    assert (reboot(host), fleet.running()) == ("1@0", {"host": "1"})
    assert not info(host)["reboot_required"]
    step(host, "apply", version="2")
    assert (reboot(host), fleet.running()) == ("2@0", {"host": "2"})
    # The trial ends unconfirmed, and the old kernel comes up with the new root.
    assert (reboot(host), fleet.running()) == ("1@0", {"host": "2"})
    assert "with the partitions of 2" in step(host, "check", finalise=True)["problems"][0]


def test_the_booted_entry_tells_where_os_release_is_wrong(fleet):
    publish(fleet, "2", says="1")
    add(fleet, "well")
    sick = add(
        fleet,
        "sick",
        inventory={"rollout_health_checks": [{"command": "! tail -n1 {{ rollout_root }}/boots | grep ^2"}]},
    )
    result = fleet.run(fails=True, waves=["100%"])
    assert {name: (host["outcome"], host["running_version"]) for name, host in result.hosts.items()} == {
        "well": ("updated", "2"),
        "sick": ("rolled_back", "1"),
    }
    assert "its os-release says 1" in "".join(result.hosts["well"]["warnings"])
    assert boots(sick) == ["1@0", "2@0", "1@0"] and reboot(fleet.hosts["well"]) == "2@0"
    assert "booted" in refused(fleet.hosts["well"], "version_protected", state="absent", version="2")


@thorough
def test_spellings_of_a_version_are_one_version_and_an_empty_key_is_no_key(fleet):
    publish(fleet, "2026.01", says="2026.001")
    checks = [{"command": "true", "url": "", "unit": None, "contains": ""}]
    add(fleet, "a", inventory={"rollout_version": "2026.1", "rollout_health_checks": checks})
    add(fleet, "b", inventory={"rollout_version": "2026.01"})
    assert set(fleet.run(waves=["100%"]).outcomes.values()) == {"updated"}
    assert set(fleet.run().outcomes.values()) == {"already_current"}


def test_a_way_back_is_a_whole_version_and_no_report_calls_a_working_host_lost(fleet):
    publish(fleet, "2")
    for name in ("whole", "kernel-only"):
        host = add(fleet, name)
        update(host, tolerate=["no_fallback"])
        reboot(host)
    run("sfdisk", "--no-reread", "--no-tell-kernel", "--part-label", host.disk.path, 3, "_empty")
    before = host.snapshot()
    result = fleet.run("rollback", "--limit=kernel-only", fails=True)
    assert result.hosts["kernel-only"]["error"] == "no_fallback" and "1 is incomplete" in result.stdout
    assert host.snapshot() == before

    peek = f"cat rollout-reports/latest.json > peeked; {STAND_IN} {{{{ rollout_root }}}}"
    assert fleet.run("rollback", "--limit=whole", reboot_command=f"cd {fleet.directory}; {peek}").report["clean"]
    assert "unreachable" not in (fleet.directory / "peeked").read_text()


def test_reboot_required_says_whether_a_reboot_would_change_what_runs(fleet):
    publish(fleet, "2")
    host = add(fleet)
    risky = {"tolerate": ["no_fallback"]}
    assert update(host, check_mode=True, **risky)["reboot_required"] and update(host, **risky)["reboot_required"]
    boot(host, state="bad", version="2")
    assert not info(host)["reboot_required"] and not update(host)["reboot_required"]
    boot(host, state="next", entry="foobarOS_1.efi@live")
    assert info(host)["reboot_required"]
    assert reboot(host) == "1@1" and reboot(host) == "1@0"
    boot(host, state="default", version="1")
    publish(fleet, "3")
    for check_mode in (True, False):
        result = update(host, check_mode=check_mode, **risky)
        assert not result["reboot_required"] and "starts 1 and not 3" in "".join(result["warnings"])


@pytest.mark.parametrize("evidence", ["in use", "selected", "protected in part"])
def test_no_failed_update_leaves_a_host_with_nothing_to_boot(fleet, request, evidence):
    fleet.publish("2")
    host = fleet.add("host")
    update(host)
    host.boot("v1")
    if evidence == "in use":
        request.getfixturevalue("mount")
        partition = host.disk.partition("foobarOS_1")
        extent = f"--offset={partition['start'] * 512}", f"--sizelimit={partition['size'] * 512}"
        loop = run("losetup", "--find", "--show", *extent, host.disk.path).stdout.strip()
        request.addfinalizer(lambda: run("losetup", "--detach", loop))
    elif evidence == "selected":
        set_variables(host, LoaderEntrySelected="foobaros_1.efi")
    else:
        definition = host.path("/usr/lib/sysupdate.d/60-root.transfer")
        definition.write_text(definition.read_text().replace("%A", "1"))
    fleet.publish("3")
    next(fleet.repository.path.glob("foobarOS_3_*.root.xz")).write_bytes(b"damaged")
    refused(host, "checksum_mismatch", unchanged=False)
    assert "foobarOS_1.efi" in kernels(host) and {"foobarOS_1", "foobarOS_1_verity"} <= set(host.disk.labels())


def test_a_boot_entry_comes_last_and_goes_first_whatever_its_transfer_is_called(host, repository):
    targets = {
        "10-entry": ("/loader", "entries/os_@v.conf"),
        "20-uki": ("/EFI/Linux", "os_@v.efi"),
        "30-linux": ("/os", "linux_@v"),
    }
    host.path("/efi").mkdir()
    for name, (path, pattern) in targets.items():
        source = {"Type": "url-file", "Path": repository.url, "MatchPattern": pattern.rpartition("/")[2]}
        target = {"Type": "regular-file", "Path": path, "PathRelativeTo": "boot", "MatchPattern": pattern}
        host.define(name, source=source, target=target)
    repository.publish(dict.fromkeys(("os_2.conf", "os_2.efi", "linux_2"), b"title OS\n"))
    names = ["linux_2", "os_2.efi", "entries/os_2.conf"]
    assert steps(update(host))[3:] == [f"install {name}" for name in names]
    assert steps(update(host, state="absent", version="2")) == [f"remove {name}" for name in reversed(names)]
