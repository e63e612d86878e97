"""What systemd has changed since 257: keyrings, the database of `cleanup`, and slots that others have touched."""

import itertools
import os
import shutil

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from support.engine import configure, define_file, define_slots, info, refused, sysupdate, update
from support.host import GENERIC_TYPE, MIB, ROOT_TYPE, SIGNATURE_TYPE, Host
from support.repository import Signer
from support.systemd import RELEASES, run_systemd

KEYRINGS = [f"/{top}/systemd/import-pubring.{suffix}" for top in ("etc", "usr/lib") for suffix in ("gpg", "pgp")]


def has_systemd(host, release):
    host.write(f"/usr/lib/systemd/libsystemd-shared-{release}.so")
    return host


@pytest.fixture(scope="module")
def stranger():
    stranger = Signer("stranger")
    yield stranger
    stranger.close()


def trusts(host):
    try:
        return info(host)["candidate"] == "1"
    except FleetError as error:
        assert error.code in ("bad_signature", "no_keyring")
        return False


@pytest.mark.parametrize("release", RELEASES)
def test_a_key_is_trusted_wherever_the_hosts_systemd_trusts_it(tmp_path, repository, signer, stranger, release):
    """The right key is in one keyring, and a stranger's in any one other, or none."""
    repository.publish({"a_1.raw": b"content"})
    ours = []
    for number, (right, wrong) in enumerate(itertools.product(KEYRINGS, repeat=2)):
        host = has_systemd(Host(tmp_path / f"hosts/{number:02}"), release)
        define_file(host, repository.url)
        host.write(wrong, stranger.keyring.read_bytes())
        host.write(right, signer.keyring.read_bytes())
        ours.append(str(trusts(host)))
    # systemd reads the keyrings of the system that it runs on, whatever --root says.
    script = f"""
        mkdir /run/upper /run/work
        mount -t overlay -o lowerdir=/usr/lib/systemd,upperdir=/run/upper,workdir=/run/work none /usr/lib/systemd
        for host in {tmp_path}/hosts/*; do
            for ring in {" ".join(KEYRINGS)}; do rm -f $ring; [ ! -e $host$ring ] || cp $host$ring $ring; done
            systemd-sysupdate --root=$host check-new >&2 && echo True || echo False
        done
    """
    assert ours == run_systemd("sh", "-ec", script, share=tmp_path, release=release).stdout.split()
    assert ours.count("True") == {257: 7, 262: 11}[release]


@pytest.mark.parametrize(("release", "trusted"), [(257, False), (261, False), (262, True), (None, False)])
def test_only_262_adds_the_vendors_keys_to_those_in_etc(host, repository, signer, stranger, release, trusted):
    if release:
        has_systemd(host, release)
    define_file(host, repository.url)
    repository.publish({"a_1.raw": b"content"})
    host.write(KEYRINGS[0], stranger.keyring.read_bytes())
    for path in KEYRINGS[2:]:
        host.write(path, signer.keyring.read_bytes())
    assert trusts(host) == trusted


def test_own_keys_only_holds_under_262(host, repository, signer, stranger, monkeypatch):
    define_file(has_systemd(host, 262), repository.url)
    define_file(host, repository.url, directory="/etc/sysupdate.a.d")
    repository.publish({"a_1.raw": b"content"})
    host.write(KEYRINGS[3], signer.keyring.read_bytes())
    keys = {"signing_keys": [stranger.gpg("--armor", "--export").stdout]}
    refused(host, "bad_signature", call=configure, keep_vendor_keys=False, update_components=True, **keys)
    (repository.path / "SHA256SUMS").unlink()
    assert "still trusts" in configure(host, keep_vendor_keys=False, **keys)["warnings"][0]
    repository.publish({})
    assert not trusts(host)
    configure(host, **keys)
    assert trusts(host)
    monkeypatch.setenv("SYSTEMD_OPENPGP_KEYRING", str(stranger.keyring))
    assert not trusts(host)


def database(host):
    return {str(path.relative_to(host.root)): os.readlink(path) for path in host.root.glob("var/lib/systemd/*/*/*")}


@pytest.mark.parametrize("component", [None, "app"])
def test_cleanup_finds_what_we_installed(tmp_path, host, repository, signer, component):
    directory, selector = (
        (f"/etc/sysupdate.{component}.d", ["-C", component]) if component else ("/etc/sysupdate.d", [])
    )
    systemd = {"keyring": signer.keyring, "release": 262}
    has_systemd(host, 262).disk.create([("_empty", GENERIC_TYPE, 1)] * 2)
    define_file(host, repository.url, directory=directory)
    gone = define_file(
        host, repository.url, "60-b", source="b_@v.raw", pattern="b_@v/x b-@v", Path="/opt/", directory=directory
    )
    shutil.move(define_slots(host, repository.url), host.path(directory))
    repository.publish({f"{name}_2.raw": b"content" for name in ("a", "b", "os")})
    theirs = Host(shutil.copytree(host.root, tmp_path / "theirs"), version=None)
    sysupdate(theirs, *selector, "update", **systemd)
    update(host, component=component)
    assert database(host) == database(theirs) and len(database(host)) == 3
    gone.unlink()
    sysupdate(host, *selector, "cleanup", **systemd)
    assert not host.path("/opt/b_2/x").exists() and host.names("/srv") == ["a_2.raw"]


def test_cleanup_leaves_what_a_task_defined(host, repository, signer):
    define_file(has_systemd(host, 262), repository.url)
    repository.publish({"b_2.raw": b"content"})
    source = {"type": "url-file", "path": repository.url, "match_pattern": "b_@v.raw"}
    update(host, transfers=[{"source": source, "target": {"path": "/srv"}}])
    sysupdate(host, "cleanup", keyring=signer.keyring, release=262)
    assert host.names("/srv") == ["b_2.raw"]


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize(
    ("kind", "setting", "is_filled"),
    [(SIGNATURE_TYPE, "", True), (SIGNATURE_TYPE, "no", False), (ROOT_TYPE, "", False), (ROOT_TYPE, "yes", True)],
)
def test_no_tail_of_an_older_signature_stays(host, repository, kind, setting, is_filled, staged):
    host.disk.create([("_empty", kind, 1), ("os_1", kind, 1)])
    for number in (1, 2):
        host.disk.write(number, b"x" * MIB)
    define_slots(host, repository.url, MatchPartitionType=kind, PartitionZeroFill=setting)
    repository.publish({"os_2.raw": b'{"rootHash": ""}'})
    if staged:
        update(host, state="staged")
        host.disk.write(1, b'{"rootHash": ""}'.ljust(MIB, b"x"))
    assert update(host)["warnings"] == []
    assert host.disk.read(1, MIB) == b'{"rootHash": ""}'.ljust(MIB, b"\0" if is_filled else b"x")
    assert host.disk.read(2, MIB) == b"x" * MIB
    host.disk.assert_sound()


@pytest.mark.parametrize("fetched_by", [None, "us", "systemd"])
@pytest.mark.parametrize(
    ("running", "settings", "expected"),
    [
        ("", {}, None),
        ("GUID:63", {}, "GUID:63"),
        ("", {"PartitionNoAuto": "yes"}, "GUID:63"),
        ("", {"PartitionFlags": "0x8000000000000000"}, "GUID:63"),
    ],
)
def test_no_auto_of_a_free_slot_is_not_inherited(host, repository, signer, fetched_by, running, settings, expected):
    """systemd-repart makes such slots, and a rollback or an older systemd leaves them."""
    has_systemd(host, 262).disk.create([("os_1", ROOT_TYPE, 1), ("_empty", ROOT_TYPE, 1)])
    host.disk.change(1, attrs=running)
    host.disk.change(2, attrs="GUID:63")
    define_slots(host, repository.url, MatchPartitionType=ROOT_TYPE, **settings)
    repository.publish({"os_2.raw": b"content"})
    if fetched_by == "us":
        update(host, state="staged")
    elif fetched_by:
        sysupdate(host, "acquire", keyring=signer.keyring, release=262)
    update(host)
    assert host.disk.partition("os_2").get("attrs") == expected
