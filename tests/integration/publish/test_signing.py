import contextlib
import json
import time
from pathlib import Path

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.lock import host_lock
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.root import Root
from support.ansible import run_module, start_module
from support.fleet import kill_tree
from support.repository import Signer
from support.tools import run

LAST_YEAR = ("--faked-system-time", str(int(time.time()) - 365 * 86400))


@pytest.fixture(scope="module")
def keys():
    """A home with more keys than its first, prerelease@."""
    home = Signer("prerelease")
    for user, expiry, *more in (
        ("Release <release@example.invalid>", "1d", *LAST_YEAR),
        ("Soon <soon@example.invalid>", "10d"),
    ):
        home.gpg(*more, "--passphrase=", "--quick-generate-key", user, "ed25519", "sign", expiry)
    yield home
    home.close()


@pytest.fixture(scope="module")
def armoured(signer):
    return signer.gpg("--armor", "--export-secret-keys").stdout


def from_text(text):
    return {"secret_key": text, "signing_key": None, "gnupg_home": None}


def private_home_of(marker):
    """The one that a process with this in its environment is waiting to remove."""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            last = (process / "cmdline").read_bytes().rstrip(b"\0").rpartition(b"\0")[2]
            if b"imagefleet-key-" in last and marker.encode() in (process / "environ").read_bytes():
                return Path(last.decode())
    return None


def agents_of(home):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            found += [path] if f"gpg-agent\0--homedir\0{home}".encode() in path.read_bytes() else []
    return found


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def test_every_signature_that_was_there_verifies_again(site, repository, signer, copy):
    repository.publish({"os_1.raw": b"one", "os_1.efi": b"one"})
    names = ["SHA256SUMS.gpg", "SHA256SUMS.sha256.asc", "SHA256SUMS.sha256.gpg", "SHA256SUMS.sig"]
    for name in names[1:]:
        signer.gpg("--output", site.path / name, "--detach-sign", site.path / "SHA256SUMS")
    [warning] = site.add("SHA256SUMS.minisig").release("2").publish()["warnings"]
    assert "SHA256SUMS.minisig" in warning and not site.publish()["changed"]
    copy.mirror(site)
    for folder, kept in ((site.path, names), (copy.path, names[:3])):
        for name in kept:
            run("gpgv", "--keyring", signer.keyring, name, "SHA256SUMS", cwd=folder)


@pytest.mark.parametrize("name", ["release@example.invalid", "<Release@Example.invalid>", "release", "elease@example"])
def test_a_name_finds_no_other_key_when_its_own_has_expired(site, keys, name):
    message = site.refusal("signing_failed", site.publish, signing_key=name, gnupg_home=keys.home)
    assert ("has expired" in message) == (name != "elease@example")


def test_another_key_and_one_that_ends_soon_are_warned_of(site, keys):
    assert not site.release("1").publish()["warnings"]
    key = {"signing_key": "soon@example.invalid", "gnupg_home": keys.home}
    for check_mode in (True, False):
        ending, other = site.publish(check_mode=check_mode, **key)["warnings"]
        assert "expires on" in ending and "Another key signs" in other
    assert site.release("2").publish(**key)["warnings"] == [ending]


def test_a_new_subkey_counts_as_another_key(site, started):
    site.signer = started(Signer("subkeys"))
    fingerprint = site.release("1").publish()["fingerprint"]
    site.signer.gpg("--passphrase=", "--quick-add-key", fingerprint, "ed25519", "sign", "60d")
    ending, other = site.publish(valid_days=90)["warnings"]
    assert "expires on" in ending and "Another key signs" in other


def test_a_protected_key_takes_over(site, started):
    site.publish()
    other = started(Signer("other"))
    # The agent would otherwise take its time over each use of the passphrase.
    (other.home / "gpg-agent.conf").write_text("s2k-count 65536\n")
    run("gpgconf", "--homedir", other.home, "--reload", "gpg-agent")
    unlock = ("--pinentry-mode=loopback", "--passphrase=pässword")
    other.gpg(*unlock, "--quick-generate-key", "new@", "ed25519", "sign")
    key = {"signing_key": "new@", "gnupg_home": other.home}
    site.refusal("signing_failed", site.publish, passphrase="wrong", **key)
    assert site.publish(passphrase="pässword\n", **key)["changed"]
    both = from_text(other.gpg(*unlock, "--armor", "--export-secret-keys").stdout)
    assert "2 secret keys in secret_key" in site.refusal("signing_failed", site.publish, **both)
    assert site.release("1").publish(**both | {"signing_key": "new@", "passphrase": "pässword"})["changed"]
    other.gpg("--verify", site.path / "SHA256SUMS.gpg", site.path / "SHA256SUMS")


def test_a_key_as_people_paste_it(site, signer, armoured):
    site.release("1").publish(**from_text("\ufeff  " + armoured.replace("\n", "\r\n    ")))
    run("gpgv", "--keyring", signer.keyring, "SHA256SUMS.gpg", "SHA256SUMS", cwd=site.path)
    for text, cause in (
        (armoured.replace("\n", " "), "line breaks"),
        (armoured.replace("\n", "\\n"), "line breaks"),
        (armoured[:150], "cut short"),
        (signer.gpg("--armor", "--export").stdout, "is a public key"),
        ("/run/secrets/release.asc", "not the text"),
        ("", "is empty"),
    ):
        message = site.refusal("invalid_option", site.publish, **from_text(text))
        assert cause in message and armoured.splitlines()[2] not in message


@pytest.mark.parametrize("option", ["signing_key", "keep"])
def test_no_option_echoes_a_secret_key(site, armoured, option):
    result = run_module("sysupdate_publish", fails=True, path=site.path, **{option: armoured})
    assert option in result["msg"] and armoured.splitlines()[2] not in json.dumps(result)


@pytest.mark.parametrize("option", ["gnupg_home", "path", "keyring", "best_before", "passphrase", "patterns"])
def test_a_secret_key_in_the_wrong_option_is_named(site, armoured, option):
    message = site.refusal("invalid_option", site.publish, **{option: armoured})
    assert message.startswith(f"{option} is given the text of a secret key")


@pytest.mark.parametrize("is_killed", [False, True])
def test_no_file_agent_or_output_keeps_a_secret_key(site, armoured, is_killed):
    site.release("1")
    with host_lock(Root(str(site.path)), 0):
        process = start_module("sysupdate_publish", path=site.path, secret_key=armoured, env={"MARKER": str(site.path)})
        home = wait_for(lambda: private_home_of(f"MARKER={site.path}"))
        wait_for(lambda: list(home.glob("private-keys-v1.d/*.key")))
        assert home.stat().st_mode & 0o777 == 0o700 and agents_of(home)
        if is_killed:
            kill_tree(process.pid)
    output = "".join(process.communicate(timeout=120))
    assert is_killed or (json.loads(output)["changed"] and not home.exists())
    wait_for(lambda: not home.exists() and not agents_of(home))
    assert armoured.splitlines()[2] not in output + str(site.contents())
