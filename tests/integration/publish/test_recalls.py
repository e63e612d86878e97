"""Recalls, from the publisher through mirrors to hosts."""

import os

import pytest

from support.ansible import run_module
from support.downloads import MIB, refusal, text_like
from support.engine import configure, define_file, info, steps, sysupdate, update
from support.fleet import Fleet, reboot
from support.host import ROOT_TYPE, Host
from support.publishing import PATTERNS, files_of
from support.systemd import RELEASES
from support.tools import thorough
from support.trial import step

FOOBAR = ["foobarOS_@v_@u.root.xz", "foobarOS_@v_@u.verity.xz", "foobarOS_@v.efi"]
MEMORY = "/var/lib/imagefleet/release-facts.json"


def follow(host, url, **target):
    for name, pattern in zip(("50-root", "60-kernel"), PATTERNS):
        define_file(host, url, name, pattern=pattern, **target)
    return host


def revoked(host, version, **options):
    before = host.names("/srv")
    message = refusal("version_revoked", update, host, **{"state": "present", "version": version, **options})
    assert f"version {version} is revoked" in message and host.names("/srv") == before


def only(folder):
    return {"mirrors": [{"url": str(folder.path)}], "mirror_fallback": False}


@pytest.fixture
def fleet(site, host):
    """The host has version 1, and 2 and 3 are on offer."""
    site.release("1", "2", "3").publish()
    update(follow(host, site.url), state="present", version="1")
    return host


def test_a_recall_stays_until_the_list_leaves_it_out(site):
    site.release("1", "2", "3").add("os_3.raw.sig", "tool_3.raw").publish(delta=True)
    first = site.facts()
    result = site.publish(delta=True, revoke=["3"], stepping_stones=[2])
    assert "stay listed: tool_3.raw" in result["warnings"][0] and len(result["removed"]) == 6
    assert site.listed() == [*files_of("1", "2"), "tool_3.raw"] and len(site.held()) == 8
    recalled = site.facts()
    assert recalled["serial"] > first["serial"] and recalled["published"] == first["published"]
    for patterns in (PATTERNS, [], [*PATTERNS, "tool_@v.raw"]):
        assert site.publish(delta=True, patterns=patterns)["revoked"] == ["3"]
        assert site.listed() == [*files_of("1", "2"), "tool_3.raw"] and site.facts()["stepping-stone"] == ["2"]
    (site.path / "SHA256SUMS").unlink()
    assert site.publish(patterns=[])["revoked"] == ["3"] and "os_3.raw" not in site.listed()
    site.add("os_3.raw", content=b"built again").refusal("checksum_mismatch", site.publish, revoke=[])
    assert "is lifted" in site.release("3").publish(revoke=[])["warnings"][0] and site.listed() == site.held()


def test_keep_counts_no_revoked_release_and_deletes_no_stepping_stone(site):
    site.release("1", "2", "3", "4").publish()
    assert site.publish(keep=1, revoke=["4"], stepping_stones=["1"])["removed"] == files_of("2")
    assert site.release("5").publish(keep=1)["removed"] == files_of("3", "4")
    assert site.listed() == files_of("1", "5") and site.publish(keep=1)["revoked"] == ["4"]


def test_a_bare_number_recalls_no_other_version(site):
    result = run_module("sysupdate_publish", fails=True, path=site.path, patterns=PATTERNS, revoke=1.10)
    assert "Quote it" in result["msg"]


def test_lost_facts_are_not_taken_for_no_recall(site):
    site.release("1", "2").publish(revoke=["2"])
    next(site.path.glob("releases1=*")).unlink()
    assert "is missing" in site.refusal("invalid_manifest", site.publish)
    assert "start anew" in site.publish(revoke=["2"], stepping_stones=[])["warnings"][0]
    assert site.listed() == files_of("1")


def test_a_host_takes_no_revoked_version(site, fleet):
    site.publish(revoke=["3"], stepping_stones=["2"])
    revoked(fleet, "3")
    revoked(fleet, "03", state="staged")
    for options in ({}, {"offline": True}):
        result = info(fleet, **options)
        assert (result["revoked"], result["stepping_stones"]) == (["3"], ["2"])
    result = update(fleet)
    assert (result["version"], result["warnings"]) == ("2", [])


def test_a_staged_version_is_refused_and_then_dropped(site, fleet, repository):
    update(fleet, state="staged")
    site.publish(revoke=["3"])
    facts = next(site.path.glob("releases1=*"))
    facts.rename(site.path / "held back")
    refusal("invalid_manifest", update, fleet, state="present", version="3")
    (site.path / "held back").rename(facts)
    revoked(fleet, "3")
    assert [(one["version"], one["revoked"]) for one in info(fleet)["versions"]][:2] == [("3", True), ("2", False)]
    revoked(fleet, "3", mirrors=[{"url": "/nowhere"}], mirror_fallback=False)
    assert update(fleet)["version"] == "2" and fleet.names("/srv") == files_of("1", "2")


def test_an_outage_does_not_hold_up_a_staged_version(fleet, repository, pauses):
    update(fleet, state="staged")
    repository.close()
    result = update(fleet, state="present", version="3", download_retries=6)
    assert steps(result)[-1] == "install os_3.efi" and "only the recalls" in result["warnings"][0] and not pauses


def test_a_host_that_has_the_version_keeps_it_and_is_told(site, fleet):
    update(fleet)
    fleet.boot("3")
    site.publish(revoke=["1", "3"])
    for options in ({}, {"state": "present", "version": "3"}):
        result = update(fleet, **options)
        assert not result["changed"] and any("this host runs it" in warning for warning in result["warnings"])
    revoked(fleet, "1")


def test_a_feature_gets_no_file_of_a_revoked_version(site, fleet):
    site.add("devel_1.raw").publish(revoke=["1"])
    fleet.write("/usr/lib/sysupdate.d/devel.feature", "[Feature]\n")
    define_file(fleet, site.url, "70-devel", pattern="devel_@v.raw", transfer={"Features": "devel"})
    assert "revoked" in refusal("version_revoked", configure, fleet, features={"devel": True})
    assert fleet.names("/srv") == files_of("1")


def test_a_revoked_version_that_awaits_a_reboot_does_not_stop_a_feature(site, fleet):
    update(fleet)
    site.add("devel_1.raw", "devel_3.raw").publish(revoke=["3"])
    fleet.write("/usr/lib/sysupdate.d/devel.feature", "[Feature]\n")
    define_file(fleet, site.url, "70-devel", pattern="devel_@v.raw", transfer={"Features": "devel"})
    assert any("3 is revoked" in warning for warning in configure(fleet, features={"devel": True})["warnings"])
    assert fleet.names("/srv") == ["devel_1.raw", *files_of("1", "3")]


def test_another_product_keeps_its_version_of_that_spelling(site, host):
    site.release("3").add("tool_3.raw").publish(revoke=["3"])
    define_file(host, site.url, pattern="tool_@v.raw")
    assert update(host)["version"] == "3"


def test_a_host_with_nothing_else_to_take_is_told_why(site, host):
    site.release("1").publish(revoke=["1"])
    assert "revoked" in refusal("version_revoked", update, follow(host, site.url))


@pytest.mark.parametrize("stale_copy", ["has older facts", "has no facts", "is made anew"])
def test_a_copy_that_is_behind_undoes_no_recall(site, fleet, tmp_path, stale_copy):
    stale = site.copy(tmp_path / "stale", *["os_*"] * (stale_copy != "has older facts"))
    if stale_copy == "has no facts":
        lines = (f"{sha256}  {name}\n" for name, sha256 in site.manifest().items() if name.startswith("os_"))
        site.signer.sign(stale.add("SHA256SUMS", content="".join(lines).encode()).path / "SHA256SUMS")
    site.publish(revoke=["3"])
    if stale_copy == "is made anew":
        stale.publish()
    assert info(fleet)["revoked"] == ["3"]
    revoked(fleet, "3", **only(stale))
    assert info(fleet, **only(stale))["candidate"] == "2"
    if stale_copy != "is made anew":
        revoked(follow(fleet, stale.url), "3")
    site.publish(revoke=[])
    assert update(follow(fleet, site.url))["version"] == "3" and info(fleet, **only(stale))["revoked"] == []


def test_unsigned_facts_lift_nothing(site, fleet, tmp_path, other_signer):
    stale = site.copy(tmp_path / "stale")
    site.publish(revoke=["3"])
    revoked(fleet, "3")
    forged = site.copy(tmp_path / "forged")
    forged.signer = other_signer
    forged.publish(revoke=[])
    assert info(fleet, verify=False, **only(forged))["revoked"] == []
    revoked(fleet, "3", **only(stale))


def test_check_mode_remembers_nothing_and_a_damaged_memory_stops_nothing(site, fleet):
    site.publish(revoke=["3"])
    assert run_module("sysupdate_info", root=fleet.root, check_mode=True)["revoked"] == ["3"]
    assert not fleet.path(MEMORY).exists()
    fleet.write(MEMORY, "{")
    assert MEMORY in update(fleet)["warnings"][0] and info(fleet, offline=True)["revoked"] == ["3"]


def test_a_local_folder_is_no_way_around_a_recall(site, host):
    site.path = host.path("/media/usb")
    site.release("1", "2").publish(revoke=["2"])
    source = {"Type": "regular-file", "Path": "/media/usb", "MatchPattern": PATTERNS[0]}
    host.define("50-root", source=source, target={**source, "Path": "/srv"})
    assert update(host)["version"] == "1"
    revoked(host, "2")


def test_a_mirror_carries_recalls_and_stepping_stones_across_an_air_gap(site, fleet, copy, repository, tmp_path):
    stale = site.release("4").copy(tmp_path / "stale")
    site.publish()
    copy.mirror(site, patterns=PATTERNS, versions=["4"])
    update(fleet, state="staged", **only(copy))
    site.publish(revoke=["4"], stepping_stones=["2"])
    assert "4 is revoked" in copy.mirror(site, patterns=PATTERNS, versions=["4"])["warnings"][0]
    result = copy.mirror(site, patterns=PATTERNS, newest=1, prune=True)
    assert result["revoked"] == ["4"] and copy.held() == files_of("2", "3")
    assert "4 is revoked" in copy.refusal("invalid_manifest", copy.mirror, stale)
    repository.close()
    revoked(fleet, "4", **only(copy))
    assert info(fleet, **only(copy))["stepping_stones"] == ["2"] and update(fleet, **only(copy))["version"] == "3"


def test_the_steps_of_a_rollout_refuse_it_but_may_fall_back_to_it(site, repository, tmp_path):
    rollout = Fleet(tmp_path, repository)
    rollout.publish("2")
    host = rollout.add("host")
    update(host)
    site.publish(patterns=FOOBAR, revoke=["1", "2"])
    survey = step(host, "survey", version="2")
    assert survey["rehearsal"]["error"]["code"] == "version_revoked"
    assert reboot(host) == "2"
    repository.requests.clear()
    step(host, "revert", version="2", previous="1")
    assert reboot(host) == "1" and repository.requests == []


@thorough
def test_a_rollout_takes_no_host_to_a_revoked_version(site, repository, tmp_path):
    rollout = Fleet(tmp_path, repository)
    for version in "23":
        rollout.publish(version)
    states = {"pinned": None, "staged": "staged", "installed": "present", "free": "staged"}
    for name, state in states.items():
        host = rollout.add(name, **({} if name == "free" else {"rollout_version": "3"}))
        if state:
            update(host, state=state, version="3")
    site.publish(patterns=FOOBAR, revoke=["3"])
    hosts = rollout.run("rollout", fails=True, max_failures=3).hosts
    assert rollout.running() == {"pinned": "1", "staged": "1", "installed": "1", "free": "2"}
    assert [host["error"] for host in hosts.values()].count("version_revoked") == 3


@pytest.mark.parametrize("release", RELEASES)
def test_systemd_updates_from_such_a_repository_and_picks_no_revoked_version(release, site, stable, tmp_path):
    """Promoted, with side files, an expiry, a stepping stone, a recall, and a pattern that takes any name."""
    patterns, image = ["os_@v.raw.xz", "@v"], text_like(MIB)
    stable.options["patterns"] = site.options["patterns"] = patterns
    stable.add("os_2.raw.xz", "os_3.raw.xz", content=image).add("2", "3", content=b"a file named by its version")
    stable.publish(delta=True, stepping_stones=["2"])
    for version in "23":
        site.promote(stable, version)
    site.publish(delta=True, valid_days=3, revoke=["3"])
    host = Host(tmp_path / "host")
    host.disk.create([("os_1", ROOT_TYPE, 2), ("_empty", ROOT_TYPE, 2)])
    source = {"Type": "url-file", "Path": site.url}
    target = {"Type": "partition", "Path": "/disk.img", "MatchPattern": "os_@v", "MatchPartitionType": ROOT_TYPE}
    host.define("root", source={**source, "MatchPattern": patterns[0]}, target=target)
    os.mkdir(host.path("/srv"))
    define_file(host, site.url, "widest", pattern="@v")
    assert sysupdate(host, "update", "3", keyring=site.signer.keyring, release=release, check=False).returncode
    sysupdate(host, "update", keyring=site.signer.keyring, release=release)
    assert host.disk.read("os_2", MIB) == image and host.names("/srv") == ["2"]
