"""Cases that operators have been bitten by."""

import os

import pytest

from support.ansible import run_module
from support.downloads import noise
from support.engine import define_file, define_slots, info, refused, steps, sysupdate, update
from support.host import GENERIC_TYPE, MIB, foobar_release
from support.repository import Signer


def slots(host, *labels):
    host.disk.create([(label, GENERIC_TYPE, 1) for label in labels])


@pytest.mark.parametrize("suffix", [".zst", ".xz", ".gz", ".bz2"])
def test_payloads_are_decompressed_unless_told_otherwise(host, repository, suffix):
    define_file(host, repository.url, source=f"a_@v.raw{suffix}")
    define_file(host, repository.url, "60-kept", pattern=f"a_@v.raw{suffix}", Path="/kept", **{"X-Decompress": "no"})
    repository.publish({f"a_2.raw{suffix}": b"content" * 100})
    update(host)
    assert host.path("/srv/a_2.raw").read_bytes() == b"content" * 100
    assert host.path(f"/kept/a_2.raw{suffix}").read_bytes() == (repository.path / f"a_2.raw{suffix}").read_bytes()


def test_trailing_text_is_no_match_in_source_or_target(host, repository):
    define_file(host, repository.url, InstancesMax=2)
    for name in ("a_0.raw.bak", "a_0.1.raw.bak", "a_1.raw"):
        host.write(f"/srv/{name}")
    repository.publish({"a_2.raw": b"second", "a_3.raw.caibx": b"an index"})
    assert update(host)["version"] == "2"
    assert host.names("/srv") == ["a_0.1.raw.bak", "a_0.raw.bak", "a_1.raw", "a_2.raw"]


def test_a_release_candidate_is_listed_in_its_place(host, repository):
    define_file(host, repository.url)
    repository.publish({f"a_{version}.raw": b"content" for version in ("2", "3~rc1", "3")})
    assert [one["version"] for one in info(host)["versions"]] == ["3", "3~rc1", "2"]


@pytest.mark.parametrize("value", ["5 6", "5,6", "5\nProtectVersion=6", "05 6"])
def test_several_protected_versions(host, repository, value):
    define_file(host, repository.url, transfer={"ProtectVersion": value}, InstancesMax=2)
    for version in "567":
        host.write(f"/srv/a_{version}.raw")
    repository.publish({"a_8.raw": b"content"})
    update(host)
    assert host.names("/srv") == ["a_5.raw", "a_6.raw", "a_8.raw"]


@pytest.mark.parametrize("release", ["IMAGE_VERSION=1\nVERSION_ID=2\n", "VERSION_ID=1\n"])
def test_the_booted_slot_is_protected_without_being_named(host, repository, release):
    host.write("/etc/os-release", release)
    slots(host, "os_1", "os_2")
    define_slots(host, repository.url)
    repository.publish({"os_3.raw": b"third one"})
    update(host)
    assert host.disk.labels() == ["os_1", "os_3"]
    assert "booted" in refused(host, "version_protected", state="absent", version="1")
    update(host, state="vacuumed", instances_max=1)
    assert host.disk.labels() == ["os_1", "_empty"]


def test_a_label_of_37_characters_is_refused_and_36_fit(host, repository):
    slots(host, "os_1", "os_2")
    define_slots(host, repository.url)
    repository.publish({f"os_{'3' * 33}.raw": b"it fits", f"os_{'3' * 34}.raw": b"too long"})
    assert "37 characters" in refused(host, "label_too_long")
    assert repository.downloads() == []
    update(host, state="present", version="3" * 33)
    assert host.disk.labels() == ["os_1", f"os_{'3' * 33}"]


def test_a_damaged_download_costs_no_old_version(host, repository):
    define_file(host, repository.url, InstancesMax=2)
    for version in "01":
        host.write(f"/srv/a_{version}.raw", version)
    repository.publish({"a_2.raw": b"content"})
    (repository.path / "a_2.raw").write_bytes(b"damaged")
    refused(host, "checksum_mismatch")


def test_a_payload_that_the_server_lacks_costs_no_slot(host, repository):
    slots(host, "os_1", "os_2")
    define_slots(host, repository.url)
    repository.publish({"os_3.raw": b"third one"})
    (repository.path / "os_3.raw").unlink()
    refused(host, "download_failed")


def test_only_an_added_part_is_fetched(host, repository):
    host.install_foobar(repository.url)
    define_file(host, repository.url)
    repository.publish({**foobar_release("1"), "a_1.raw": b"content"})
    assert info(host)["versions"][0]["incomplete"]
    result = update(host)
    assert steps(result) == ["acquire a_1.raw", "install a_1.raw"] and not result["reboot_required"]
    assert repository.downloads() == ["a_1.raw"]


def test_a_payload_known_to_be_too_large_changes_nothing(host, repository):
    slots(host, "os_1", "os_2")
    define_slots(host, repository.url)
    repository.publish({"os_3.raw": noise(2 * MIB)})
    message = refused(host, "payload_too_large")
    assert str(2 * MIB) in message and str(MIB) in message


def test_a_payload_that_expands_past_its_slot_stops_there(host, repository, signer):
    slots(host, "_empty", "os_1")
    host.disk.write("os_1", noise(MIB))
    define_slots(host, repository.url, source="os_@v.raw.gz")
    repository.publish({"os_2.raw.gz": b"x" * (MIB + 1)})
    message = refused(host, "payload_too_large", unchanged=False)
    assert str(MIB + 1) in message and str(MIB) in message
    assert host.disk.labels() == ["_empty", "os_1"] and host.disk.read("os_1", MIB) == noise(MIB)
    host.disk.assert_sound()

    repository.publish({"os_3.raw.gz": b"x" * MIB})
    sysupdate(host, "update", keyring=signer.keyring)
    assert host.disk.labels() == ["os_3", "os_1"]


@pytest.mark.parametrize("suffix", ["", ".gz"], ids=["size known", "size unknown"])
def test_a_full_esp(host, repository, mount, suffix):
    mount("-t", "tmpfs", "-o", "size=1M", "tmpfs", host.path("/efi"))
    define_file(host, repository.url, source=f"a_@v.raw{suffix}", Path="/", PathRelativeTo="esp", InstancesMax=2)
    host.write("/efi/a_1.raw", noise(400_000))
    repository.publish({f"a_2.raw{suffix}": b"x" * 900_000})
    message = refused(host, "no_space")
    assert str(MIB - 401_408) in message and message.count(" bytes") >= 2

    # An old version goes first now, because its room is needed.
    host.write("/efi/a_0.raw", noise(400_000))
    repository.publish({f"a_3.raw{suffix}": b"x" * 400_000})
    assert steps(update(host)) == ["remove a_0.raw", f"acquire a_3.raw{suffix}", "install a_3.raw"]
    assert host.names("/efi") == ["a_1.raw", "a_3.raw"]


def test_both_slots_carry_the_booted_label(host, repository):
    slots(host, "os_1", "os_1")
    define_slots(host, repository.url)
    repository.publish({"os_2.raw": b"second"})
    message = refused(host, "no_free_slot")
    assert "1 and 2 both carry the label of the booted version" in message and "_empty" in message


def test_the_components_are_named_when_the_os_has_no_transfers(host, repository):
    define_file(host, repository.url, directory="/etc/sysupdate.k3s.d")
    result = run_module("sysupdate_transfer", root=host.root, fails=True)
    assert result["error"] == "no_transfers" and "k3s" in result["msg"]
    repository.publish({"a_2.raw": b"content"})
    assert update(host, component="k3s")["reboot_required"] is False


def test_a_strangers_signature_and_a_missing_one(host, repository):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("2"))
    stranger = Signer("stranger")
    stranger.sign(repository.path / "SHA256SUMS")
    stranger.close()
    refused(host, "bad_signature")
    os.unlink(repository.path / "SHA256SUMS.gpg")
    refused(host, "missing_signature")
    assert repository.downloads() == []
    assert update(host, verify=False)["version"] == "2"


def test_a_wrong_hash_in_the_last_part_installs_none(host, repository):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("2"))
    (repository.path / "foobarOS_2.efi").write_bytes(b"not the kernel")
    names = set(host.snapshot())
    refused(host, "checksum_mismatch", unchanged=False)
    assert host.disk.labels() == ["foobarOS_1_verity", "_empty", "foobarOS_1", "_empty"]
    assert set(host.snapshot()) - names <= {"var", "var/lib"}


def test_one_pattern_does_not_claim_the_files_of_another(host, repository):
    define_file(host, repository.url, InstancesMax=2)
    define_file(host, repository.url, "60-debug", pattern="a_@v_debug.raw", InstancesMax=3)
    for name in ("a_0_debug.raw", "a_1.raw", "a_1_debug.raw"):
        host.write(f"/srv/{name}")
    repository.publish({"a_2.raw": b"content", "a_2_debug.raw": b"symbols"})
    assert not any(step.startswith("remove") for step in steps(update(host)))


@pytest.mark.parametrize(("version", "words"), [(1.10, "Quote it"), ("../2", "not a valid version")])
def test_bad_versions(host, repository, version, words):
    define_file(host, repository.url)
    assert words in refused(host, "invalid_option", state="present", version=version)
