import datetime
import lzma
import os

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.manifest import today
from support.ansible import check_apply_twice, run_module
from support.downloads import MIB, sha256, text_like
from support.host import ROOT_TYPE
from support.repository import COMPRESSORS, Signer
from support.systemd import run_systemd
from support.tools import run


@pytest.fixture
def options(repository, signer):
    return {"path": repository.path, "signing_key": signer.key_id, "gnupg_home": signer.home}


@pytest.fixture
def publish(options):
    return lambda **more: run_module("sysupdate_publish", **{**options, **more})


def add(repository, *names):
    for name in names:
        (repository.path / name).write_bytes(COMPRESSORS.get(os.path.splitext(name)[1], bytes)(os.fsencode(name)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_check_apply_twice(repository, options, signer, client):
    add(repository, "os_1.raw.xz", "os_1.efi", ".upload.tmp")
    (repository.path / "folder").mkdir()
    result = check_apply_twice("sysupdate_publish", lambda: contents(repository.path), delta=True, **options)
    assert len(result["files"]) == 6 and not result["warnings"]
    run("sha256sum", "--check", "--strict", "SHA256SUMS", cwd=repository.path)
    run("gpgv", "--keyring", signer.keyring, "SHA256SUMS.gpg", "SHA256SUMS", cwd=repository.path)
    assert {(repository.path / name).stat().st_mode & 0o777 for name in result["files"]} == {0o644}
    keyring = client.host.write("/key.asc", result["public_key"])
    assert list(client.listing(repository.url, keyring=str(keyring))) == ["os_1.efi", "os_1.raw.xz"]


def test_only_what_changed_is_hashed_even_if_size_and_time_are_put_back(repository, publish):
    add(repository, "a_1", "b_1")
    assert publish()["hashed"] == ["a_1", "b_1"]
    file = repository.path / "b_1"
    before = file.stat()
    file.write_bytes(b"new")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert publish()["hashed"] == ["b_1"]
    assert sha256(b"new") in (repository.path / "SHA256SUMS").read_text()
    (repository.path / ".imagefleet-hashes.json").write_text('{"format": 1, "files": {"a_1": []}}')
    assert not publish()["changed"]


def test_keep_removes_old_versions_of_each_pattern_with_their_side_files(repository, publish):
    add(repository, "os_1.8.raw", "os_1.9.raw", "os_1.10.raw", "os_1.11.raw", "tool_1.raw", "README")
    (repository.path / "stable").symlink_to("os_1.8.raw")
    publish(delta=True)
    result = publish(delta=True, keep=2, patterns=["os_@v.raw", "tool_@v.raw"])
    assert result["removed"] == [f"delta1={sha256(b'os_1.9.raw')}.{kind}" for kind in ("data", "index")] + [
        "os_1.9.raw"
    ]
    assert len(publish()["removed"]) == 10
    assert {name for name in contents(repository.path) if not name.startswith((".", "SHA256"))} == {
        *("os_1.8.raw", "os_1.10.raw", "os_1.11.raw", "tool_1.raw", "README", "stable")
    }


def test_damage_to_side_files_and_signature_is_repaired(repository, publish, client):
    add(repository, "os_1.raw")
    data = repository.path / publish(delta=True)["files"][0]
    good = data.read_bytes()
    data.write_bytes(b"rot")
    (repository.path / "SHA256SUMS.gpg").write_bytes(b"rot")
    (repository.path / "SHA256SUMS.asc").write_bytes(b"old")
    assert publish(delta=True)["changed"]
    assert data.read_bytes() == good and client.listing(repository.url)
    assert (repository.path / "SHA256SUMS.asc").read_bytes().startswith(b"-----BEGIN PGP SIGNATURE")


def test_every_signature_that_was_there_verifies_again(repository, publish, signer, host, tmp_path):
    repository.publish({"os_1.raw": b"one"})
    names = ["SHA256SUMS.gpg", "SHA256SUMS.sha256.asc", "SHA256SUMS.sha256.gpg", "SHA256SUMS.sig"]
    for name in names[1:]:
        signer.gpg("--output", repository.path / name, "--detach-sign", repository.path / "SHA256SUMS")
    (repository.path / "SHA256SUMS.minisig").write_text("of another scheme")
    add(repository, "os_2.raw")
    [warning] = publish()["warnings"]
    assert "SHA256SUMS.minisig" in warning and not publish()["changed"]
    run_module("sysupdate_mirror", url=repository.url, path=tmp_path / "mirror", root=host.root)
    for folder, kept in ((repository.path, names), (tmp_path / "mirror", names[:3])):
        for name in kept:
            run("gpgv", "--keyring", signer.keyring, name, "SHA256SUMS", cwd=folder)


def test_expiry(repository, publish):
    date = (today() + datetime.timedelta(days=31)).isoformat()
    assert publish(valid_days=30)["best_before"] == date
    assert (repository.path / "SHA256SUMS").read_text() == f"{sha256(b'')}  BEST-BEFORE-{date}\n"
    assert not publish(best_before=date)["changed"]


def test_warnings_about_systemd_257(repository, publish):
    add(repository, "a_3~rc1.raw", "a_2.raw", "a_2.raw.caibx", "b_1.zst", "line\nbreak", "latin\udcfc")
    result = publish(patterns=["c_@v"])
    assert result["files"] == ["a_2.raw", "a_2.raw.caibx", "a_3~rc1.raw", "b_1.zst"]
    assert len(result["warnings"]) == 6
    for culprit in ("a_3~rc1.raw", "a_2.raw.caibx", "b_1.zst", "break", "latin", "c_@v"):
        assert sum(culprit in warning for warning in result["warnings"]) == 1


def test_a_protected_key_takes_over(repository, publish, started):
    publish()
    other = started(Signer("other"))
    other.gpg("--pinentry-mode=loopback", "--passphrase=pässword", "--quick-generate-key", "new@", "ed25519", "sign")
    key = {"signing_key": "new@", "gnupg_home": other.home}
    before = contents(repository.path)
    assert publish(fails=True, passphrase="wrong", **key)["error"] == "signing_failed"
    assert contents(repository.path) == before
    assert publish(passphrase="pässword\n", **key)["changed"]
    other.gpg("--verify", repository.path / "SHA256SUMS.gpg", repository.path / "SHA256SUMS")


@pytest.mark.parametrize(
    ("more", "code"),
    [
        ({"signing_key": "nobody@example.invalid"}, "signing_failed"),
        ({"signing_key": None}, "invalid_option"),
        ({"keep": 1}, "invalid_option"),
        ({"keep": 0, "patterns": ["os_@v.xz"]}, "invalid_option"),
        ({"best_before": "2020-01-01"}, "invalid_option"),
        ({"delta": True}, "invalid_payload"),
    ],
)
def test_a_refusal_leaves_the_repository_as_it_was(repository, publish, more, code):
    repository.publish({"os_1.xz": b"one"})
    (repository.path / "os_0.xz").write_bytes(lzma.compress(b"half uploaded", preset=0)[:-20])
    before = contents(repository.path)
    assert publish(fails=True, **more)["error"] == code
    assert {name: data for name, data in contents(repository.path).items() if "hashes" not in name} == before


def test_systemd_257_installs_from_a_repository_with_deltas(repository, publish, host, signer, tmp_path):
    image = text_like(MIB)
    (repository.path / "os_2.raw.xz").write_bytes(lzma.compress(image, preset=0))
    (repository.path / "2").write_bytes(b"a file whose pattern is only a version")
    publish(delta=True, valid_days=3)
    host.disk.create([("os_1", ROOT_TYPE, 2), ("_empty", ROOT_TYPE, 2)])
    source = {"Type": "url-file", "Path": repository.url}
    host.define(
        "root",
        source={**source, "MatchPattern": "os_@v.raw.xz"},
        target={"Type": "partition", "Path": host.disk.path, "MatchPattern": "os_@v", "MatchPartitionType": ROOT_TYPE},
    )
    files = {"Type": "regular-file", "Path": host.path("/files")}
    host.path("/files").mkdir()
    host.define("widest", source={**source, "MatchPattern": "@v"}, target=files)
    definitions = f"--definitions={host.path('/usr/lib/sysupdate.d')}"
    run_systemd("systemd-sysupdate", definitions, "update", share=tmp_path, keyring=signer.keyring)
    assert host.disk.read("os_2", MIB) == image and host.names("/files") == ["2"]
    assert sorted(set(repository.downloads())) == ["2", "os_2.raw.xz"]
