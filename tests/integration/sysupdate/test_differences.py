"""Each row of "Components and newer releases" in docs/differences.md, under both releases and under the collection."""

import contextlib

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from support.engine import configure, define_file, define_slots, sysupdate, update
from support.host import ROOT_TYPE, SIGNATURE_TYPE
from support.repository import Signer
from support.subscribers import FAILURE, NOTIFY, RENEWAL, Subscriber, seal
from support.systemd import run_systemd

OURS = "ours"


def outcomes(by_257, by_262, by_us):
    return pytest.mark.parametrize(("side", "expected"), [(257, by_257), (262, by_262), (OURS, by_us)])


@pytest.fixture
def updates(host, side):
    """Updates with that side, and says whether it succeeded. The collection works on a host with 262."""
    host.write(f"/usr/lib/systemd/libsystemd-shared-{262 if side == OURS else side}.so")

    def updates(component=None):
        if side == OURS:
            with contextlib.suppress(FleetError):
                return bool(update(host, component=component))
            return False
        options = [f"--component={component}"] if component else []
        keyring = host.path("/etc/systemd/import-pubring.gpg")
        return sysupdate(host, *options, "update", keyring=keyring, release=side, check=False).returncode == 0

    return updates


@outcomes(b"the second", b"the second", b"the first")
def test_one_link_for_two_components(host, repository, updates, expected):
    repository.publish({"a_1.raw": b"the first", "b_1.raw": b"the second"})
    for name in "ab":
        directory = f"/etc/sysupdate.{name}.d"
        define_file(host, repository.url, pattern=f"{name}_@v.raw", directory=directory, CurrentSymlink="current")
    assert updates("a")
    updates("b")
    assert host.path("/srv/current").read_bytes() == expected


@outcomes(False, False, True)
def test_a_pattern_that_matches_anothers_files(host, repository, updates, expected):
    define_file(host, repository.url, directory="/etc/sysupdate.a.d", InstancesMax=2)
    define_file(host, repository.url, pattern="a_extra_@v.raw", directory="/etc/sysupdate.extra.d")
    for name in ("a_1.raw", "a_extra_1.raw"):
        host.write(f"/srv/{name}", "content")
    repository.publish({"a_2.raw": b"content"})
    assert updates("a") and host.path("/srv/a_extra_1.raw").exists() == expected


@outcomes(True, False, False)
def test_a_component_that_is_off(host, repository, updates, expected):
    define_file(host, repository.url, directory="/etc/sysupdate.a.d")
    host.write("/etc/sysupdate.a.component", "[Component]\nEnabled=no\n")
    repository.publish({"a_2.raw": b"content"})
    assert updates("a") == host.path("/srv/a_2.raw").exists() == expected


@outcomes("GUID:63", "GUID:63", None)
def test_no_auto_on_a_free_slot(host, repository, updates, expected):
    host.disk.create([("os_1", ROOT_TYPE, 1), ("_empty", ROOT_TYPE, 1)]).change(2, attrs="GUID:63")
    define_slots(host, repository.url, MatchPartitionType=ROOT_TYPE)
    repository.publish({"os_2.raw": b"content"})
    assert updates() and host.disk.partition("os_2").get("attrs") == expected


@outcomes(b"shorterxx", b"shorterxx", b"shorter\0\0")
def test_a_shorter_verity_signature(host, repository, updates, expected):
    host.disk.create([("os_1", SIGNATURE_TYPE, 1), ("_empty", SIGNATURE_TYPE, 1)]).write(2, b"x" * 99)
    define_slots(host, repository.url, MatchPartitionType=SIGNATURE_TYPE)
    repository.publish({"os_2.raw": b"shorter"})
    assert updates() and host.disk.read("os_2", 9) == expected


@outcomes(False, True, False)
def test_a_subkey_inside_the_signature(host, repository, updates, expected):
    define_file(host, repository.url)
    repository.publish({"a_2.raw": b"content"})
    with contextlib.closing(Signer("rotating")) as signer:
        host.write("/etc/systemd/import-pubring.gpg", signer.keyring.read_bytes())
        fingerprint = signer.gpg("--with-colons", "--list-keys").stdout.partition("fpr:")[2].strip(":")[:40]
        signer.gpg("--passphrase=", "--quick-add-key", fingerprint, "ed25519", "sign")
        manifest = repository.path / "SHA256SUMS"
        signer.gpg("--include-key-block", "--output", f"{manifest}.gpg", "--detach-sign", manifest)
    assert updates() == expected


@outcomes(False, True, False)
def test_the_vendors_key_when_only_ones_own_are_wanted(host, repository, signer, side, updates, expected):
    repository.publish({"a_2.raw": b"content"})
    vendors = [f"/usr/lib/systemd/import-pubring.{suffix}" for suffix in ("gpg", "pgp")]
    for path in vendors:
        host.write(path, signer.keyring.read_bytes())
    with contextlib.closing(Signer("own")) as own:
        configure(host, signing_keys=[own.gpg("--armor", "--export").stdout], keep_vendor_keys=False)
    define_file(host, repository.url)
    script = f"""
        mount -t overlay -o lowerdir={host.root}/usr/lib/systemd:/usr/lib/systemd none /usr/lib/systemd
        systemd-sysupdate --root={host.root} update || true
    """
    if side == OURS:
        updates()
    else:
        keyring = host.path("/etc/systemd/import-pubring.gpg")
        run_systemd("sh", "-ec", script, share=host.root, keyring=keyring, release=side)
    assert host.path("/srv/a_2.raw").exists() == expected


@outcomes((True, 0), (True, 1), (False, 1))
def test_a_policy_that_cannot_be_renewed(host, side, updates, expected):
    source = {"Type": "regular-file", "Path": "/run/in", "MatchPattern": "os_@v.efi"}
    host.define("kernel", source=source, target={"Path": "/run/EFI/Linux"}, directory="/run/sysupdate.d")
    host.write("/run/in/os_2.efi", "a kernel")
    seal(host, "1")
    # systemd tells nobody of an update below --root.
    script = f"mount -t tmpfs tmpfs /var/lib; mount --bind {host.root}/run /run; systemd-sysupdate update"
    with contextlib.closing(Subscriber(host.path(NOTIFY), RENEWAL)) as renewal:
        renewal.reply = FAILURE
        if side == OURS:
            succeeded = updates()
        else:
            succeeded = run_systemd("sh", "-ec", script, share=host.root, release=side, check=False).returncode == 0
    assert (succeeded, len(renewal.calls)) == expected and host.names("/run/EFI/Linux") == ["os_2.efi"]


@pytest.mark.usefixtures("updates")
@outcomes((False, True), (True, False), (True, True))
def test_cleanup_after_other_definitions(host, side, expected):
    source = {"Type": "regular-file", "Path": "/run/in", "MatchPattern": "a_@v.raw"}
    host.define("a", source=source, target={"Path": "/run/out"}, directory="/run/elsewhere")
    host.write("/run/in/a_2.raw", "content")
    if side == OURS:
        update(host, definitions=host.path("/run/elsewhere"))
    else:
        script = f"""
            mount --bind {host.root}/run /run; mkdir -p {host.root}/var/lib; mount --bind {host.root}/var/lib /var/lib
            systemd-sysupdate --definitions=/run/elsewhere update
        """
        run_systemd("sh", "-ec", script, share=host.root, release=side)
    assert host.names("/run/out") == ["a_2.raw"]
    cleanup = sysupdate(host, "cleanup", release=262 if side == OURS else side, check=False)
    assert (cleanup.returncode == 0, host.path("/run/out/a_2.raw").exists()) == expected
