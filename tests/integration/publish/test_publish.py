import datetime
import json
import lzma
import os
import tarfile

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.manifest import today
from support.ansible import check_apply_twice
from support.downloads import noise, sha256
from support.publishing import PATTERNS, RECORD, Site, files_of
from support.tools import require, require_root, run

UUIDS = [f"{digit * 8}-{digit * 4}-{digit * 4}-{digit * 4}-{digit * 12}" for digit in "ab"]


def test_check_apply_twice(site, signer, client):
    site.add("os_1.raw.xz", "os_1.efi", ".upload.tmp")
    (site.path / "folder").mkdir()
    key = {"signing_key": signer.key_id, "gnupg_home": signer.home}
    result = check_apply_twice("sysupdate_publish", site.contents, path=site.path, delta=True, **key)
    assert result["files"] == sorted(site.manifest()) and len(result["files"]) == 7 and not result["warnings"]
    run("sha256sum", "--check", "--strict", "SHA256SUMS", cwd=site.path)
    run("gpgv", "--keyring", signer.keyring, "SHA256SUMS.gpg", "SHA256SUMS", cwd=site.path)
    assert {(site.path / name).stat().st_mode & 0o777 for name in result["files"]} == {0o644}
    keyring = client.host.write("/key.asc", result["public_key"])
    assert list(client.listing(site.url, keyring=str(keyring))) == ["os_1.efi", "os_1.raw.xz"]


def test_only_what_changed_is_hashed_even_if_size_and_time_are_put_back(site):
    assert site.add("README", "NEWS").publish()["hashed"] == ["NEWS", "README"]
    before = (site.path / "NEWS").stat()
    site.add("NEWS", content=b"more")
    os.utime(site.path / "NEWS", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert site.publish()["hashed"] == ["NEWS"] and site.manifest()["NEWS"] == sha256(b"more")
    (site.path / RECORD).write_text('{"format": 1, "files": {"NEWS": []}}')
    assert not site.publish()["changed"]


def test_keep_removes_old_releases_of_each_product_with_their_side_files(site):
    site.release("1.8", "1.9", "1.10", "1.11").add("tool_1.raw", "README")
    (site.path / "stable").symlink_to("os_1.8.raw")
    site.publish(delta=True)
    result = site.publish(delta=True, keep=2, patterns=[*PATTERNS, "tool_@v.raw"])
    sides = [f"delta1={sha256(name.encode())}.{kind}" for name in files_of("1.9") for kind in ("data", "index")]
    assert result["removed"] == sorted(sides) + files_of("1.9")
    assert len(site.publish()["removed"]) == 16
    assert site.held() == site.listed() == sorted([*files_of("1.8", "1.10", "1.11"), "tool_1.raw", "README", "stable"])
    assert sorted(site.facts()["published"]) == ["1", "1.10", "1.11", "1.8"]


def test_keep_counts_whole_releases(site):
    site.release("1", "2", "3").add("os_4.raw", "os_5.raw").publish()
    result = site.publish(keep=2, patterns=["os_@v.raw", "os_@v.eif"])
    assert not result["removed"] and "no pattern matches os_1.efi" in result["warnings"][0]
    result = site.publish(keep=2)
    assert result["removed"] == files_of("1") and "4 lacks os_@v.efi, 5 lacks" in result["warnings"][0]


def test_a_stray_file_pushes_no_release_out(site):
    patterns = ["os_@v.raw", "os_@v.verity.raw"]
    site.add("os_2.raw", "os_2.verity.raw", "os_3.raw", "os_3.verity.raw", "os_3.old.raw").publish(patterns=[])
    assert site.publish(keep=1, patterns=patterns)["removed"] == ["os_2.raw", "os_2.verity.raw"]
    assert site.publish(keep=1, patterns=patterns[:1])["removed"] == []


def test_a_hotfix_is_published_and_stays_until_the_next_release(site):
    site.release("1", "2", "3").publish()
    result = site.release("1.1").publish(keep=2)
    assert result["removed"] == files_of("1") and "no room for 1.1" in result["warnings"][0]
    assert not site.publish(keep=2)["changed"] and site.listed() == files_of("1.1", "2", "3")
    assert site.release("4").publish(keep=2)["removed"] == files_of("1.1", "2")


def test_keep_deletes_nothing_that_was_never_published(site):
    assert site.release("1", "2", "3").publish(keep=1, revoke=["1"])["removed"] == []
    site.release("4").publish(keep=1)
    assert site.held() == files_of("1", "4") and site.listed() == files_of("4")


@pytest.mark.parametrize("patterns", [PATTERNS, []])
def test_an_empty_or_changed_part_is_refused(site, patterns):
    site.options["patterns"] = patterns
    site.release("1", "1.2").add("DONE", content=b"").publish()
    site.add("os_1.2.raw", content=b"")
    assert "os_1.2.raw is empty" in site.refusal("invalid_payload", site.publish, replace=["1.2"])
    site.add("os_1.2.raw", content=b"built again")
    assert "os_1.2.raw has other bytes" in site.refusal("checksum_mismatch", site.publish, replace=["1", 2])
    assert site.publish(replace=["1.2"])["changed"] and site.manifest()["os_1.2.raw"] == sha256(b"built again")
    site.add("os_3.efi", content=b"")
    assert "os_3.efi is empty" in site.refusal("invalid_payload", site.publish)


def test_a_name_keeps_its_bytes_after_it_was_withdrawn(site):
    site.release("1", "2").publish()
    for name in files_of("2"):
        (site.path / name).unlink()
    assert not site.publish()["warnings"] and site.listed() == files_of("1")
    site.add(*files_of("2"), content=b"built again")
    site.refusal("checksum_mismatch", site.publish)


def test_a_part_that_is_built_again_under_another_uuid_needs_replace(site):
    old, new = (f"os_1_{uuid}.raw" for uuid in UUIDS)
    site.options["patterns"] = ["os_@v_@u.raw"]
    site.add(old).publish()
    assert f"other bytes than {old}" in site.refusal("checksum_mismatch", site.add(new).publish)
    assert site.publish(replace=["1"])["removed"] == [old] and site.listed() == [new]


def test_a_secret_key_in_the_folder_is_refused(site, signer, tmp_path):
    require("openssl")
    armoured = signer.gpg("--armor", "--export-secret-keys").stdout
    keys = {
        "release.asc": armoured.encode(),
        "os_1.raw": signer.gpg("--export-secret-keys", text=False).stdout,
        ".env": f"KEY={json.dumps(armoured)}\n".encode(),
        "mkosi.key": run("openssl", "genpkey", "-algorithm", "ed25519", text=False).stdout,
        "agent": next(signer.home.glob("private-keys-v1.d/*")).read_bytes(),
    }
    for name, key in keys.items():
        message = site.refusal("invalid_payload", site.add(name, content=key).publish)
        assert f"{name} holds a secret key" in message
        (site.path / name).unlink()
    (tmp_path / "test.key").write_text(armoured)
    with tarfile.open(site.path / "image.tar", "w") as archive:
        archive.add(tmp_path / "test.key")
    site.add("public.gpg", content=signer.keyring.read_bytes())
    site.add("README", content=b"Never upload a file that starts with -----BEGIN PRIVATE KEY-----.").publish()
    assert site.listed() == ["README", "image.tar", "public.gpg"]


def test_a_side_file_is_never_more_open_than_its_payload(site):
    require_root()
    payload = site.add("os_1.raw").path / "os_1.raw"

    def access():
        return {(path.stat().st_mode & 0o777, path.stat().st_gid) for path in site.path.glob("delta1=*")}

    for mode, group in ((0o600, 0), (0o644, 0), (0o640, 4242)):
        payload.chmod(mode)
        os.chown(payload, 0, group)
        assert site.publish(delta=True, check_mode=True)["changed"] and site.publish(delta=True)["changed"]
        assert access() == {(mode, group)}
    assert not site.publish(delta=True)["changed"]


def test_damage_to_side_files_and_signature_is_repaired(site, client):
    data = site.path / site.add("os_1.raw").publish(delta=True)["files"][0]
    good = data.read_bytes()
    site.add(data.name, "SHA256SUMS.gpg", "SHA256SUMS.asc", content=b"rot")
    assert site.publish(delta=True)["changed"]
    assert data.read_bytes() == good and client.listing(site.url)
    assert (site.path / "SHA256SUMS.asc").read_bytes().startswith(b"-----BEGIN PGP SIGNATURE")


def test_a_full_disk_changes_nothing_and_is_named(mount, tmp_path, signer):
    site = Site(mount("-t", "tmpfs", "-o", "size=256k", "tmpfs", tmp_path / "small"), signer, patterns=PATTERNS)
    site.release("1").publish()
    filler = site.release("2").path / ".filler"
    free = os.statvfs(site.path).f_bavail
    # The facts, the signature and the manifest take a page each.
    for pages in range(3):
        filler.write_bytes(b"x" * 4096 * (free - pages))
        assert f"{site.path}/" in site.refusal("no_space", site.publish)
    site.add("os_2.raw", content=noise(8192))
    assert f"{site.path}/delta1=" in site.refusal("no_space", site.publish, delta=True, replace=["2"])
    filler.unlink()
    assert site.publish()["changed"]


def test_expiry(site):
    date = (today() + datetime.timedelta(days=31)).isoformat()
    result = site.add("BEST-BEFORE-2020-01-01", content=b"").publish(valid_days=30, patterns=[])
    assert result["best_before"] == date and "BEST-BEFORE-2020-01-01 is left out" in result["warnings"][0]
    assert site.manifest() == {f"BEST-BEFORE-{date}": sha256(b"")}
    assert not site.publish(best_before=date)["changed"]
    assert any(f"was best before {date}" in warning for warning in site.publish()["warnings"])


def test_warnings_about_systemd_257(site):
    site.add("a_3~rc1.raw", "a_2.raw", "a_2.raw.caibx", "b_1.zst", "line\nbreak", "latin\udcfc")
    result = site.publish(patterns=["c_@v"])
    assert site.listed() == ["a_2.raw", "a_2.raw.caibx", "a_3~rc1.raw", "b_1.zst"]
    assert len(result["warnings"]) == 6
    for culprit in ("a_3~rc1.raw", "a_2.raw.caibx", "b_1.zst", "break", "latin", "c_@v"):
        assert sum(culprit in warning for warning in result["warnings"]) == 1


@pytest.mark.parametrize(
    ("more", "code"),
    [
        ({"signing_key": "nobody@example.invalid"}, "signing_failed"),
        ({"signing_key": None}, "invalid_option"),
        ({"keep": 1, "patterns": []}, "invalid_option"),
        ({"keep": 0}, "invalid_option"),
        ({"revoke": ["1"], "patterns": []}, "invalid_option"),
        ({"revoke": ["1"], "patterns": ["so_@v.xz"]}, "invalid_option"),
        ({"revoke": [1.10]}, "invalid_option"),
        ({"revoke": ["1 2"]}, "invalid_option"),
        ({"stepping_stones": ["7"]}, "version_unavailable"),
        ({"best_before": "2020-01-01"}, "invalid_option"),
        ({"delta": True}, "invalid_payload"),
    ],
)
def test_a_refusal_leaves_the_repository_as_it_was(site, repository, more, code):
    repository.publish({"os_1.xz": b"one"})
    (site.path / "os_0.xz").write_bytes(lzma.compress(b"half uploaded", preset=0)[:-20])
    site.refusal(code, site.publish, **more)


def test_a_repository_of_the_last_release_is_taken_over_whole(site, repository):
    """That had no facts, and a record of format 1."""
    site.release("1", "2", "3").publish(delta=True)
    for path in (*site.path.glob("releases1=*"), site.path / RECORD):
        path.unlink()
    repository.publish({})
    os.utime(site.path / "SHA256SUMS", (1e9, 1e9))
    earlier, files = site.manifest(), {}
    for name, digest in earlier.items():
        stat = (site.path / name).stat()
        files[name] = [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino, digest]
    (site.path / RECORD).write_text(json.dumps({"format": 1, "files": files}))
    result = site.publish(delta=True)
    assert (result["hashed"], result["removed"], result["warnings"]) == ([], [], [])
    assert site.manifest().items() > earlier.items() and len(site.manifest()) == len(earlier) + 1
    assert site.facts()["published"] == dict.fromkeys("123", "2001-09-09T01:46:40Z")
    site.release("4").publish(keep=2)
    assert site.held() == files_of("3", "4") and site.facts()["published"]["3"] < site.facts()["published"]["4"]


def test_a_folder_that_was_kept_by_hand_loses_what_was_deleted(site, repository):
    site.release("1", "2")
    repository.publish({})
    (site.path / "os_2.raw").unlink()
    assert "leave the manifest: os_2.raw" in site.publish()["warnings"][0] and "os_2.raw" not in site.listed()
