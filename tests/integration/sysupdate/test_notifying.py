"""Services hear of an update as they do from systemd 262, and a sealed disk is not left to find out at boot."""

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._system.boot.pcrlock import sealed_disk_risk
from support.engine import configure, define_file, machine_of, refused, update
from support.host import foobar_release
from support.subscribers import FAILURE, NOTIFY, POLICY, RENEWAL, Subscriber, seal
from support.systemd import run_systemd


@pytest.fixture
def subscribe(host):
    servers = []

    def subscribe(name="listener"):
        servers.append(Subscriber(host.path(NOTIFY), name))
        return servers[-1]

    yield subscribe
    for server in servers:
        server.close()


@pytest.fixture
def foobar(host, repository):
    host.install_foobar(repository.url)
    repository.publish(foobar_release("2"))
    return host


@pytest.mark.parametrize("component", [None, "app"])
def test_the_call_is_the_one_that_systemd_makes(host, subscribe, component):
    directory = f"/run/sysupdate.{component}.d" if component else "/run/sysupdate.d"
    for name in "abc":
        source = {"Type": "regular-file", "Path": "/run/in", "MatchPattern": f"{name}_@v.raw"}
        host.define(f"50-{name}", source=source, target={"Path": "/run/out"}, directory=directory)
        host.write(f"/run/in/{name}_2.raw", "content")
    host.write("/run/out/b_2.raw", "content")
    listener = subscribe()
    script = f"""
        mount -t tmpfs tmpfs /var/lib; cp -r {host.root}/run/in {host.root}/run/out {host.path(directory)} /run
        mkdir -p {NOTIFY}; mount --bind {host.path(NOTIFY)} {NOTIFY}
        systemd-sysupdate {f"--component={component}" if component else ""} update
    """
    run_systemd("sh", "-ec", script, share=host.root, release=262)
    assert update(host, component=component)["notified"] == ["listener"]
    theirs, ours = listener.calls
    assert ours == theirs and len(ours["parameters"]["resources"]) == 2


def test_only_an_installation_is_told(foobar, subscribe):
    listener = subscribe()
    foobar.write(f"{NOTIFY}/no-socket")
    assert update(foobar, state="staged")["notified"] == []
    assert update(foobar, check_mode=True)["notified"] == ["listener"] and listener.calls == []
    labels = []
    listener.effect = lambda: labels.extend(foobar.disk.labels())
    assert update(foobar)["warnings"] == [] and "foobarOS_2" in labels
    assert not update(foobar)["changed"]
    update(foobar, state="absent", version="2")
    [call] = listener.calls
    assert [one["transfer"] for one in call["parameters"]["resources"]] == ["50-verity", "60-root", "70-kernel"]
    assert foobar.names("/var/lib") == []


def test_a_feature_is_told_too(host, repository, subscribe):
    host.write("/usr/lib/sysupdate.d/devel.feature", "[Feature]\n")
    define_file(host, repository.url, transfer={"Features": "devel"})
    repository.publish({"a_1.raw": b"content"})
    listener = subscribe()
    assert configure(host, features=["devel"])["notified"] == ["listener"]
    assert not configure(host, features=["devel"])["changed"]
    assert [call["parameters"]["version"] for call in listener.calls] == ["1"]


@pytest.mark.parametrize(
    ("reply", "words"), [(FAILURE, "io.systemd.System"), (b"", "no answer"), (b"[]\0", "no answer")]
)
def test_a_service_that_fails_is_a_warning(foobar, subscribe, reply, words):
    broken, sound = subscribe("broken"), subscribe("sound")
    broken.reply = reply
    [warning] = update(foobar)["warnings"]
    assert f"{NOTIFY}/broken" in warning and words in warning and len(sound.calls) == 1
    assert not update(foobar)["changed"]


def test_a_socket_that_the_initrd_left_behind_is_passed_over(foobar, subscribe):
    left, sound = subscribe("left"), subscribe("sound")
    left.shutdown()
    left.server_close()
    for check_mode in (True, False):
        result = update(foobar, check_mode=check_mode)
        assert (result["notified"], result["warnings"]) == (["sound"], [])
    assert len(sound.calls) == 1


def test_a_failed_download_is_told_to_nobody(foobar, repository, subscribe):
    listener = subscribe()
    (repository.path / "foobarOS_2.efi").write_bytes(b"damaged")
    refused(foobar, "checksum_mismatch", unchanged=False)
    assert not update(foobar, state="present", version="1")["notified"] and listener.calls == []


def test_the_policy_is_renewed_last_and_until_that_succeeds(foobar, subscribe):
    seal(foobar, "1")
    renewal, other = subscribe(RENEWAL), subscribe("zzz")
    renewal.reply = FAILURE
    for _ in range(2):
        assert "could not be renewed" in refused(foobar, "sealed_disk", unchanged=False)
    renewal.reply = b"{}\0"
    assert "admits only one kernel" in refused(foobar, "sealed_disk")
    renewal.effect = lambda: seal(foobar, "12")
    assert update(foobar, check_mode=True)["changed"]
    result = update(foobar)
    assert (result["changed"], result["notified"], result["warnings"]) == (True, ["zzz", RENEWAL], [])
    assert renewal.calls == other.calls == renewal.calls[:1] * 4
    assert not update(foobar)["changed"]


@pytest.mark.parametrize("way_on", ["mend", "tolerate"])
def test_a_renewal_that_learns_of_no_kernel_fails(foobar, subscribe, way_on):
    seal(foobar, "01")
    subscribe(RENEWAL)
    for _ in range(2):
        assert "admits the same kernels" in refused(foobar, "sealed_disk", unchanged=False)
    if way_on == "mend":
        seal(foobar, "12")
        assert update(foobar)["warnings"] == []
    else:
        assert "admits the same kernels" in update(foobar, tolerate=["sealed_disk"])["warnings"][0]
    assert not update(foobar)["changed"]


@pytest.mark.parametrize(("pcr", "is_risk"), [(4, True), (11, True), (5, False), (None, True)])
def test_a_policy_that_nothing_renews_is_named_beforehand(foobar, subscribe, pcr, is_risk):
    root = machine_of(foobar).root
    assert sealed_disk_risk(root) is None
    if pcr:
        seal(foobar, "1", pcr)
    else:
        foobar.write(POLICY, "{")
    risk = sealed_disk_risk(root)
    assert bool(risk) == is_risk
    assert update(foobar, check_mode=True, tolerate=["sealed_disk"])["warnings"] == [risk] * is_risk
    assert update(foobar, state="staged")["warnings"] == []
    renewal = subscribe(RENEWAL)
    assert sealed_disk_risk(root) is None
    renewal.shutdown()
    renewal.server_close()
    assert sealed_disk_risk(root) == risk
