"""The table Downloads."""

import gzip
import hashlib
from http.server import SimpleHTTPRequestHandler

import pytest

from support import engine
from support.engine import define_file
from support.repository import Signer
from support.tools import run

DATA = b"some content"
HASH = hashlib.sha256(DATA).hexdigest()


@pytest.fixture(autouse=True)
def offered(host, repository, tool):
    define_file(host, repository.url)
    repository.publish({"a_2.raw": DATA})


@pytest.fixture
def other_signer():
    signer = Signer("other")
    yield signer
    signer.close()


def trust(tool, keys):
    tool.keyring = tool.host.write("/etc/systemd/import-pubring.gpg", keys)


@pytest.mark.parametrize(
    "manifest",
    ["{}  a_2.raw\r\n", "# remark\n{}  a_2.raw\n", "\n{}  a_2.raw\n", "SHA256 (a_2.raw) = {}\n", "{}  ./a_2.raw\n"],
)
def test_forms_of_a_manifest(repository, tool, manifest):
    repository.sign_manifest(manifest.format(HASH))
    tool.expects(tool.update(), False, False, True)


def test_best_before(repository, tool):
    repository.publish({"BEST-BEFORE-2020-01-01": b""})
    tool.expects(tool.update(), True, False, False)


def test_best_before_with_no_date(repository, tool):
    repository.publish({"BEST-BEFORE-soon": b""})
    tool.expects(tool.update(), True, True, False)


@pytest.mark.parametrize(("algorithm", "digest"), [("rsa2048", "SHA1"), ("rsa1024", "SHA256")])
def test_a_weak_signature(repository, other_signer, tool, algorithm, digest):
    gpg, manifest = other_signer.gpg, repository.path / "SHA256SUMS"
    gpg("--passphrase=", "--quick-generate-key", "weak", algorithm, "sign", "never")
    gpg("--local-user", "=weak", "--digest-algo", digest, "--output", f"{manifest}.gpg", "--detach-sign", manifest)
    trust(tool, gpg("--export", text=False).stdout)
    tool.expects(tool.update(), True, True, False)


def test_an_armoured_signature(repository, signer, tool):
    (repository.path / "SHA256SUMS.gpg").unlink()
    signer.gpg("--armor", "--detach-sign", repository.path / "SHA256SUMS")
    tool.expects(tool.update(), False, True, True)


def test_an_armoured_keyring(signer, tool):
    trust(tool, signer.gpg("--armor", "--export").stdout)
    tool.expects(tool.update(), False, False, True)


@pytest.mark.parametrize("order", [1, -1], ids=["trusted first", "unknown first"])
def test_a_trusted_and_an_unknown_key(repository, signer, other_signer, tool, order):
    manifest = repository.path / "SHA256SUMS"
    signatures = [one.gpg("--output=-", "--detach-sign", manifest, text=False).stdout for one in (signer, other_signer)]
    (repository.path / "SHA256SUMS.gpg").write_bytes(b"".join(signatures[::order]))
    tool.expects(tool.update(), False, False, True)


@pytest.mark.parametrize("flaw", ["expired", "revoked"])
def test_a_key_that_is_no_longer_good(repository, other_signer, tool, flaw):
    gpg = other_signer.gpg
    if flaw == "expired":
        past = ("--faked-system-time", "20200101T000000")
        gpg(*past, "--passphrase=", "--quick-generate-key", "old", "ed25519", "sign", "1d")
        signing = ("--faked-system-time", "20200101T010000", "--local-user", "=old")
        gpg(*signing, "--output", repository.path / "SHA256SUMS.gpg", "--detach-sign", repository.path / "SHA256SUMS")
    else:
        other_signer.sign(repository.path / "SHA256SUMS")
        (certificate,) = (other_signer.home / "openpgp-revocs.d").iterdir()
        gpg("--import", input=certificate.read_text().replace(":-----BEGIN", "-----BEGIN"))
    trust(tool, gpg("--export", text=False).stdout)
    tool.expects(tool.update(), True, True, False)


def test_a_revoker_that_can_only_certify(repository, other_signer, tool):
    gpg = other_signer.gpg
    other_signer.sign(repository.path / "SHA256SUMS")
    gpg("--passphrase=", "--quick-generate-key", "revoker", "ed25519", "cert", "never")
    revoker = gpg("--with-colons", "--list-keys", "=revoker").stdout.split("fpr:::::::::")[1][:40]
    gpg("--command-fd=0", "--edit-key", other_signer.key_id, input=f"addrevoker\n{revoker}\ny\nsave\n")
    command = ("gpg", "--homedir", other_signer.home, "--no-tty", "--command-fd=0", "--desig-revoke")
    gpg("--import", input=run(*command, other_signer.key_id, input="y\n0\n\ny\n").stdout)
    trust(tool, gpg("--export", text=False).stdout)
    tool.expects(tool.update(), True, True, False)
    tool.expects("revoked" in tool.said, False, False, True)


def test_a_gzip_file_of_several_members(host, repository, tool):
    repository.publish({"a_2.raw": gzip.compress(DATA) * 2})
    outcome = "hangs" if tool.hangs() else [host.path(f"/srv/{name}").read_bytes() for name in host.names("/srv")]
    tool.expects(outcome, "hangs", [DATA * 2], [DATA * 2])


def test_a_tiny_payload(repository, tool):
    repository.publish({"a_2.raw": b"12345"})
    tool.expects(tool.update(), False, True, True)


def test_a_dropped_connection(tool, monkeypatch):
    drops = [True]

    def copy(handler, source, output):
        output.write(source.read(8 if handler.path.endswith(".raw") and drops and drops.pop() else None))

    monkeypatch.setattr(SimpleHTTPRequestHandler, "copyfile", copy)
    monkeypatch.delitem(engine.QUICK, "download_retries")
    tool.expects((tool.update(), drops), (False, []), (False, []), (True, []))
