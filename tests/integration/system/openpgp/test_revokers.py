"""Keys that another key may revoke. gpg makes each case, and judges it after importing the same files."""

import tempfile
from pathlib import Path

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.openpgp import merge_keys
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.root import Root
from ansible_collections.imagefleet.linux.plugins.module_utils._system.machine import Machine
from ansible_collections.imagefleet.linux.plugins.module_utils._system.openpgp import signature
from ansible_collections.imagefleet.linux.plugins.module_utils._system.openpgp.keyring import load_keyring
from support.downloads import run_program
from support.repository import Signer
from support.tools import run
from support.verifiers import VERIFIERS, use_only

DATA = b"a manifest\n"
# The files of a keyring, the key that signs, and whether its signature counts.
CASES = [
    ("signer revoker", "signer", True),
    ("revoked revoker", "signer", False),
    ("revoker revoked", "signer", False),
    ("revoker revoked", "subkey", False),
    ("signer revoker certificate", "signer", False),
    ("certificate revoker signer", "subkey", False),
    ("signer revoker bare", "signer", False),
    ("signer forged certificate revoker", "signer", False),
    ("revoked retired-revoker", "signer", False),
    ("secretive revoker", "secretive", True),
    ("secretive revoker secretive-certificate", "secretive", False),
    ("revoked", "signer", True),
    ("signer revoker forged", "signer", True),
    ("signer retired-revoker", "signer", True),
    ("sibling revoker revoked", "sibling", True),
    ("revoker revoked", "revoker", True),
    ("unappointed revoker bare", "signer", True),
]


def packets(gpg, data):
    starts = [
        int(line.split()[1].removeprefix(b"off="))
        for line in gpg("--list-packets", input=data, text=False).stdout.splitlines()
        if line.startswith(b"# off=")
    ]
    return [data[start:end] for start, end in zip(starts, [*starts[1:], None])]


@pytest.fixture(scope="module")
def made(request):
    """The keyring files and the signatures, by name. The parameter is what the revoker's key can do."""
    home = Signer("unused")
    gpg, files, keys = home.gpg, {}, {}

    def fingerprints(name):
        rows = [line.split(":") for line in gpg("--with-colons", "--list-keys", f"<{name}@x>").stdout.splitlines()]
        return [row[9] for row in rows if row[0] == "fpr"]

    def export(name):
        return gpg("--export", keys[name], text=False).stdout

    def revoke(name):
        command = ("gpg", "--homedir", home.home, "--no-tty", "--command-fd=0", "--desig-revoke", keys[name])
        return gpg("--dearmor", input=run(*command, input=b"y\n0\n\ny\n", text=False).stdout, text=False).stdout

    for name, usage in {"revoker": request.param, "signer": "sign", "sibling": "sign", "secretive": "sign"}.items():
        gpg("--passphrase=", "--quick-generate-key", f"<{name}@x>", "ed25519", usage, "never")
        (keys[name],) = fingerprints(name)
    for name in ("signer", "revoker"):
        gpg("--passphrase=", "--quick-add-key", keys[name], "ed25519", "sign")
    files["unappointed"] = export("signer")
    for name, word in {"signer": "", "sibling": "", "secretive": "sensitive"}.items():
        gpg("--command-fd=0", "--edit-key", keys[name], input=f"addrevoker {word}\n{keys['revoker']}\ny\nsave\n")
    files |= {name: export(name) for name in keys}
    signing = {**keys, "subkey": fingerprints("signer")[1], "revoker": fingerprints("revoker")[1]}
    if request.param == "sign":
        signing["revoker itself"] = keys["revoker"]
    signatures = {
        name: gpg("--local-user", f"{key}!", "--detach-sign", input=DATA, text=False).stdout
        for name, key in signing.items()
    }

    files |= {"certificate": revoke("signer"), "secretive-certificate": revoke("secretive")}
    key, bare, *rest = packets(gpg, files["certificate"])
    files |= {"bare": bare, "forged": b"".join([key, bare[:-1], bytes([bare[-1] ^ 1]), *rest])}
    gpg("--import", input=files["certificate"], text=False)
    files["revoked"] = export("signer")
    own = (home.home / f"openpgp-revocs.d/{keys['revoker']}.rev").read_text()
    gpg("--import", input=own.replace(":-----BEGIN", "-----BEGIN"))
    files["retired-revoker"] = export("revoker")
    armoured = {
        name: gpg("--enarmor", input=data, text=False).stdout.replace(b"ARMORED FILE", b"PUBLIC KEY BLOCK")
        for name, data in files.items()
    }
    home.close()
    return files, armoured, signatures


def refusal(root, keyring, signed):
    machine = Machine(Root(str(root)), run_program, pytest.fail)
    try:
        assert signature.verify_signature(machine, data=DATA, signature=signed, keyring=keyring, origin="it")
    except FleetError as error:
        assert "which is revoked" in error.message
        return error.message
    return None


# The GnuPG of Debian 13 does not heed a revoker that can only certify, and Sequoia heeds none.
@pytest.mark.parametrize(
    ("made", "program"),
    [("sign", "gpgv"), ("sign", "gpg"), ("sign", "sequoia"), ("cert", "gpgv"), ("cert", "debian-13")],
    indirect=["made"],
    scope="module",
)
def test_only_a_revocation_by_the_designated_revoker_counts(made, monkeypatch, tmp_path, program, request):
    use_only(program, monkeypatch)
    may_not_check = program == "sequoia" or request.node.callspec.params["made"] == "cert"
    binary, armoured, signatures = made
    for names, key, counts in CASES:
        keyring = merge_keys({"joined": b"".join(binary[name] for name in names.split())})
        assert keyring == merge_keys({name: armoured[name] for name in names.split()}) == merge_keys({"again": keyring})
        reason = refusal(tmp_path, keyring, signatures[key])
        # Where the program cannot tell a forged revocation from a true one, both count.
        if "forged" in names and may_not_check and "cannot check" in (reason or ""):
            continue
        assert (reason is None) == counts, (names, key, reason)


@pytest.mark.parametrize("program", VERIFIERS)
@pytest.mark.parametrize("made", ["sign"], indirect=True, scope="module")
def test_a_revoker_counts_from_a_keyring_whose_keys_do_not(made, monkeypatch, tmp_path, host, program):
    use_only(program, monkeypatch)
    binary, _, signatures = made
    host.write("/etc/systemd/import-pubring.gpg", binary["unappointed"])
    host.write("/usr/lib/systemd/import-pubring.gpg", binary["revoked"] + binary["revoker"])
    keyring = load_keyring(Root(str(host.root)), None)
    assert refusal(tmp_path, keyring, signatures["signer"])
    machine = Machine(Root(str(tmp_path)), run_program, pytest.fail)
    for key in ("revoker", "revoker itself"):
        with pytest.raises(FleetError):
            signature.verify_signature(machine, data=DATA, signature=signatures[key], keyring=keyring, origin="it")


# gpg cannot import a bare revocation by another key, as nothing says which key it is for.
@pytest.mark.parametrize(("names", "key", "counts"), [case for case in CASES if "bare" not in case[0]])
@pytest.mark.parametrize("made", ["sign"], indirect=True, scope="module")
def test_gpg_agrees(made, names, key, counts):
    binary, _, signatures = made
    with tempfile.TemporaryDirectory() as home:
        gpg = ("gpg", "--homedir", home, "--batch", "--no-autostart", "--trust-model=always")
        for name in names.split():
            run(*gpg, "--import", input=binary[name], text=False, check=False)
        Path(home, "signature").write_bytes(signatures[key])
        verify = ("--status-fd=1", "--verify", Path(home, "signature"), "-")
        status = run(*gpg, *verify, input=DATA, text=False, check=False).stdout
    assert (b"GOODSIG" if counts else b"REVKEYSIG") in status
