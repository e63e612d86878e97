import datetime
import os
import shutil

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.manifest import today
from ansible_collections.imagefleet.linux.plugins.module_utils._payload import network
from ansible_collections.imagefleet.linux.plugins.module_utils._system.openpgp import signature
from support.downloads import refusal, sha256
from support.repository import Signer

ADMIN_RING = "/etc/systemd/import-pubring.gpg"


@pytest.fixture(autouse=True)
def published(repository, monkeypatch):
    repository.publish({"image": b"content"})
    monkeypatch.setattr(network, "pause", lambda *_: None)


@pytest.fixture(params=["gpgv", "gpg"])
def each_program(request, monkeypatch):
    monkeypatch.setattr(signature, "find_program", lambda name: shutil.which(name) if name == request.param else None)


@pytest.fixture
def stranger(started):
    return started(Signer("stranger"))


def export(signer, *options):
    return signer.gpg(*options, "--export", text=False).stdout


def revocation(signer):
    [certificate] = (signer.home / "openpgp-revocs.d").iterdir()
    return certificate.read_bytes().replace(b":-----BEGIN", b"-----BEGIN")


@pytest.mark.parametrize("directory", ["/etc", "/usr/lib"])
@pytest.mark.parametrize("suffix", ["gpg", "pgp"])
def test_each_keyring_name(client, repository, host, directory, suffix):
    keys = host.path(ADMIN_RING).read_bytes()
    host.path(ADMIN_RING).unlink()
    assert "/usr/lib/systemd/import-pubring.pgp" in refusal("no_keyring", client.listing, repository.url)
    host.write(f"{directory}/systemd/import-pubring.{suffix}", keys)
    assert list(client.listing(repository.url)) == ["image"]


def test_the_administrators_keyring_replaces_the_vendors_and_the_option_both(
    client, repository, host, stranger, signer
):
    host.write("/usr/lib/systemd/import-pubring.gpg", export(signer))
    host.write(ADMIN_RING, export(stranger))
    refusal("bad_signature", client.listing, repository.url)
    assert client.listing(repository.url, keyring=str(signer.keyring))
    host.write(ADMIN_RING, export(signer))
    refusal("bad_signature", client.listing, repository.url, keyring=str(stranger.keyring))
    refusal("no_keyring", client.listing, repository.url, keyring=str(host.path("/missing")))


def test_keyrings_as_people_save_them(client, repository, host, signer, stranger, tmp_path, each_program):
    armoured = export(signer, "--armor", "--comment", "Release key")
    stranger.gpg("--no-default-keyring", "--keyring", tmp_path / "box.gpg", "--import", signer.keyring)
    for keys in (
        armoured,
        b"Our key:\n\n" + armoured.replace(b"\n", b"\r\n"),
        armoured.decode().encode("utf-8-sig"),
        armoured.decode().encode("utf-16"),
        export(stranger, "--armor").rstrip() + armoured,
        export(stranger) + export(signer),
        (tmp_path / "box.gpg").read_bytes(),
    ):
        host.write(ADMIN_RING, keys)
        assert client.listing(repository.url)


def test_a_secret_key_is_no_keyring(client, repository, host, signer):
    host.write(ADMIN_RING, signer.gpg("--armor", "--export-secret-keys").stdout)
    assert "secret key" in refusal("invalid_keyring", client.listing, repository.url)


@pytest.mark.parametrize("name", ["SHA256SUMS.asc", "SHA256SUMS.sha256.asc", "SHA256SUMS.sha256.gpg"])
def test_each_signature_name(client, repository, signer, name):
    (repository.path / "SHA256SUMS.gpg").unlink()
    refusal("missing_signature", client.listing, repository.url)
    assert client.listing(repository.url, verify=False)
    signer.gpg("--armor", "--output", repository.path / name, "--detach-sign", repository.path / "SHA256SUMS")
    assert client.listing(repository.url)


def test_a_strangers_signature_is_refused(client, repository, stranger, each_program):
    stranger.sign(repository.path / "SHA256SUMS")
    assert "not in the keyring" in refusal("bad_signature", client.listing, repository.url)


def test_one_trusted_signature_of_several_is_enough(client, repository, stranger, each_program):
    trusted = (repository.path / "SHA256SUMS.gpg").read_bytes()
    stranger.sign(repository.path / "SHA256SUMS")
    with open(repository.path / "SHA256SUMS.gpg", "ab") as file:
        file.write(trusted)
    assert client.listing(repository.url)


@pytest.mark.parametrize("kind", ["empty", "page", "--sign", "--clearsign", "of another file"])
def test_only_a_detached_signature_of_the_manifest_counts(client, repository, signer, each_program, kind):
    served = repository.path / "SHA256SUMS.gpg"
    if kind in ("empty", "page"):
        served.write_text("[GNUPG:] GOODSIG 1 x\n[GNUPG:] VALIDSIG 1\n" if kind == "page" else "")
    else:
        signer.gpg("--output", served, kind if kind[0] == "-" else "--detach-sign", repository.path / "image")
    refusal("bad_signature", client.listing, repository.url)


def test_a_revoked_key_is_refused_wherever_its_revocation_stands(client, repository, host, stranger, each_program):
    stranger.sign(repository.path / "SHA256SUMS")
    before, certificate = export(stranger, "--armor"), revocation(stranger)
    host.write(ADMIN_RING, before)
    assert client.listing(repository.url)
    stranger.gpg("--import", input=certificate.decode())
    for keys in (export(stranger), before + export(stranger, "--armor"), before + certificate):
        host.write(ADMIN_RING, keys)
        assert "revoked" in refusal("bad_signature", client.listing, repository.url)


@pytest.mark.parametrize("revoked", ["key", "subkey"])
def test_a_revocation_counts_in_a_keyring_that_another_hides(client, repository, host, signer, stranger, revoked):
    fingerprint = stranger.gpg("--list-keys", stranger.key_id).stdout.splitlines()[1].strip()
    stranger.gpg("--passphrase=", "--quick-add-key", fingerprint, "ed25519", "sign")
    copy = host.write(ADMIN_RING, export(stranger))
    host.write("/usr/lib/systemd/import-pubring.gpg", "damaged")
    stranger.sign(repository.path / "SHA256SUMS")
    assert client.listing(repository.url)

    which = "key 1\n" if revoked == "subkey" else ""
    stranger.gpg("--command-fd=0", "--edit-key", fingerprint, input=f"{which}revkey\ny\n0\n\ny\nsave\n")
    host.write("/usr/lib/systemd/import-pubring.pgp", export(stranger) + export(signer))
    for keyring in (None, str(copy)):
        assert "revoked" in refusal("bad_signature", client.listing, repository.url, keyring=keyring)
    # The hidden keyring's own keys still count for nothing.
    signer.sign(repository.path / "SHA256SUMS")
    assert "not in the keyring" in refusal("bad_signature", client.listing, repository.url)


def test_revoking_one_key_leaves_the_others(client, repository, host, signer, stranger):
    host.write(ADMIN_RING, export(stranger, "--armor") + export(signer, "--armor") + revocation(stranger))
    assert client.listing(repository.url)


def test_an_expired_key_is_refused_until_it_is_extended(client, repository, host, stranger, each_program):
    long_ago = ("--faked-system-time", "20200101T000000!", "--passphrase=")
    stranger.gpg(*long_ago, "--quick-generate-key", "old@example.invalid", "ed25519", "sign", "1d")
    manifest = repository.path / "SHA256SUMS"
    stranger.gpg(*long_ago, "--local-user", "old@", "--output", f"{manifest}.gpg", "--detach-sign", manifest)
    host.write(ADMIN_RING, export(stranger))
    assert "expired" in refusal("bad_signature", client.listing, repository.url)
    fingerprint = stranger.gpg("--list-keys", "old@").stdout.splitlines()[1].strip()
    stranger.gpg("--quick-set-expire", fingerprint, "never")
    host.write("/etc/systemd/import-pubring.pgp", export(stranger))
    assert client.listing(repository.url)


def test_a_subkey_signs_until_it_is_revoked(client, repository, host, stranger, each_program):
    fingerprint = stranger.gpg("--list-keys", stranger.key_id).stdout.splitlines()[1].strip()
    stranger.gpg("--passphrase=", "--quick-add-key", fingerprint, "ed25519", "sign")
    stranger.sign(repository.path / "SHA256SUMS")
    host.write(ADMIN_RING, export(stranger))
    assert client.listing(repository.url)
    stranger.gpg("--command-fd=0", "--edit-key", fingerprint, input="key 1\nrevkey\ny\n0\n\ny\nsave\n")
    host.write(ADMIN_RING, host.path(ADMIN_RING).read_bytes() + export(stranger))
    assert "revoked" in refusal("bad_signature", client.listing, repository.url)


def test_without_gnupg_nothing_is_trusted(client, repository, monkeypatch):
    monkeypatch.setattr(signature, "find_program", lambda name: None)
    refusal("missing_program", client.listing, repository.url)


def test_a_manifest_and_signature_of_two_moments_are_fetched_again(client, repository, signer, monkeypatch):
    manifest = repository.path / "SHA256SUMS"
    manifest.write_text(f"{sha256(b'')}  newer\n")
    assert "does not match" in refusal("bad_signature", client.listing, repository.url)
    assert len(repository.requests) == 6
    monkeypatch.setattr(network, "pause", lambda *_: signer.sign(manifest))
    assert list(client.listing(repository.url)) == ["newer"]


@pytest.mark.parametrize("verify", [True, False])
def test_best_before(client, repository, verify):
    repository.publish({f"BEST-BEFORE-{today() + datetime.timedelta(days=2)}": b""})
    assert list(client.listing(repository.url, verify=verify)) == ["image"]
    repository.publish({f"BEST-BEFORE-{today()}": b""})
    refusal("manifest_expired", client.listing, repository.url, verify=verify)


def test_a_manifest_that_systemd_would_refuse_gives_a_warning(client, repository):
    repository.sign_manifest(f"{sha256(b'content')}  image\r\n")
    assert client.install(repository.url, "image") == b"content"
    assert len(client.warnings) == 1 and "CR line ends" in client.warnings[0]


def test_a_fifo_in_a_folder_does_not_hang_the_run(client, repository):
    (repository.path / "image").unlink()
    os.mkfifo(repository.path / "image")
    assert "not a regular file" in refusal("download_failed", client.install, repository.path.as_uri(), "image")
