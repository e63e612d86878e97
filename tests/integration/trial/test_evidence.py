"""What a step must notice, and what must not hold it up."""

import contextlib
import json
import socket
import threading
import time

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._system.boot.pcrlock import POLICY
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.root import Root
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.activation import sealing
from ansible_collections.imagefleet.linux.plugins.module_utils._trial.checks import health
from support.boot import variables
from support.downloads import refusal
from support.fleet import Fleet, reboot
from support.host import Host
from support.tools import require, require_root, run
from support.trial import step


@pytest.fixture
def fleet(tmp_path, repository):
    fleet = Fleet(tmp_path, repository)
    fleet.publish("2")
    return fleet


def drip(server):
    with contextlib.suppress(OSError), server.accept()[0] as client:
        client.sendall(b"HTTP/1.1 200 OK\r\n")
        for _ in range(300):
            client.sendall(b"x")
            time.sleep(0.1)


def test_neither_a_slow_url_nor_a_log_that_hangs_holds_up_the_way_back(fleet, monkeypatch):
    monkeypatch.setattr(health, "LOG_TIMEOUT", 1)
    host = fleet.add("host")
    step(host, "apply", version="2")
    assert reboot(host) == "2"
    began = time.monotonic()
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=drip, args=(server,), daemon=True).start()
        check = {"url": f"http://127.0.0.1:{server.getsockname()[1]}/", "timeout": 1, "retries": 0}
        assert step(host, "check", checks=[check])["problems"]
    step(host, "revert", version="2", previous="1", log_command="sleep 30; true")
    assert time.monotonic() - began < 20 and reboot(host) == "1"


def test_another_build_of_the_pinned_version_is_refused(fleet):
    host = fleet.add("host")
    build = step(host, "survey", version="2")["rehearsal"]["build"]
    fleet.publish("2", **{"foobarOS_2.efi": b"another build"})
    before = host.disk.labels()
    assert "published anew" in refusal("checksum_mismatch", step, host, "stage", version="2", build=build)
    assert host.disk.labels() == before


def test_a_feature_is_fetched_for_the_version_that_a_host_goes_back_to(fleet):
    host = fleet.add("host")
    step(host, "apply", version="2")
    reboot(host)
    step(host, "finalise", version="2", close=True)
    fleet.repository.publish({f"devel_{version}.raw": b"image" for version in "12"})
    host.write("/usr/lib/sysupdate.d/devel.feature", "[Feature]\nEnabled=yes\n")
    source = {"Type": "url-file", "Path": fleet.repository.url, "MatchPattern": "devel_@v.raw"}
    host.define("devel", transfer={"Features": "devel"}, source=source, target={"Path": "/var/lib/devel"})

    assert step(host, "survey", version="1", going_back=True)["rehearsal"]["lacks_parts"]
    step(host, "stage", version="1", going_back=True)
    step(host, "revert", version="2", previous="1", ban=True)
    assert reboot(host) == "1" and "devel_1.raw" in host.names("/var/lib/devel")


@pytest.mark.parametrize(("systemd", "is_lost"), [(262, False), (263, True)])
def test_the_systemd_of_the_staged_kernel_judges_the_extensions(fleet, systemd, is_lost):
    require_root()
    fleet.publish("2", **{"foobarOS_2.efi": f"#### LoaderInfo: systemd-stub {systemd} ####".encode()})
    host = fleet.add("host")
    host.write("/var/lib/extensions/a/usr/lib/extension-release.d/extension-release.a", "ID=_any\nIMAGE_VERSION=1\n")
    step(host, "stage", version="2", tolerate=["lost_extensions", "no_guard"])
    assert ("lost_extensions" in step(host, "survey", version="2")["rehearsal"]["risks"]) == is_lost


@pytest.mark.parametrize(
    ("path", "content", "objection"),
    [
        (POLICY, json.dumps({"pcrValues": [{"pcr": 12}]}), "holds PCR 12"),
        (POLICY, json.dumps({"pcrValues": [{"pcr": 11}]}), ""),
        (POLICY, "{", "cannot be told"),
        ("/etc/crypttab", "root /dev/a - tpm2-pcrs=7+12\n", "names PCR 12"),
        ("/etc/crypttab", "root /dev/a - tpm2-pcrs=7,timeout=12\n", ""),
    ],
)
def test_a_disk_that_is_sealed_to_pcr_12_speaks_against_credentials(host, path, content, objection):
    host.write(path, content)
    found = sealing.against_credentials(Root(host.root))
    assert objection in found and bool(found) == bool(objection)


def test_a_confext_is_merged_before_it_is_judged(fleet):
    require_root()
    require("mkfs.erofs")
    host = fleet.add("host")
    source = {"Type": "url-file", "Path": fleet.repository.url, "MatchPattern": "site_@v.raw"}
    target = {"Path": "/var/lib/site", "CurrentSymlink": "/var/lib/confexts/site.raw"}
    host.define("site", source=source, target=target, directory="/usr/lib/sysupdate.site.d")
    tree = Host(fleet.directory / "tree")
    tree.write("/etc/extension-release.d/extension-release.site", "ID=_any\n")
    try:
        for version in "12":
            tree.write("/etc/site", version)
            run("mkfs.erofs", fleet.directory / "site.raw", tree.root)
            fleet.repository.publish({f"site_{version}.raw": (fleet.directory / "site.raw").read_bytes()})
            options = {"component": "site", "version": version, "activation": "refresh", "refresh": ["sysext"]}
            step(host, "apply", **options)
            assert host.path("/etc/site").read_text() == version
            step(host, "finalise", close=True, **options)
    finally:
        run("umount", "--recursive", "--lazy", host.path("/etc"), check=False)


@pytest.fixture
def host_with_small_esp(fleet):
    require_root()
    host = fleet.add("host")
    esp, copy = host.path("/efi"), fleet.directory / "esp"
    run("cp", "-a", esp, copy)
    run("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", esp)
    run("cp", "-a", f"{copy}/.", esp)
    yield host
    run("umount", esp)


@pytest.mark.parametrize("trouble", ["No space", "Read-only"])
@pytest.mark.parametrize("is_good", [True, False])
def test_a_verdict_outlasts_an_esp_that_takes_nothing(host_with_small_esp, trouble, is_good):
    host, is_full = host_with_small_esp, trouble == "No space"
    esp = host.path("/efi")
    step(host, "apply", version="2")
    assert reboot(host) == "2"
    run(*(("cp", "/dev/zero", esp / "filler") if is_full else ("mount", "-o", "remount,ro", esp)), check=False)
    if is_good:
        reply = step(host, "finalise", fails=None, close=True)
    else:
        reply = step(host, "revert", fails=None, version="2", previous="1", ban=True)
        assert reply["position"]["running"]["next_version"] == "1"
    assert trouble.lower() in f"{reply['position']['unsaved']} {reply['error']}".lower()

    run(*(("rm", esp / "filler") if is_full else ("mount", "-o", "remount,rw", esp)))
    if not is_good:
        step(host, "revert", version="2", previous="1")
        assert reboot(host) == "1"
    position = step(host, "finalise", close=True)["position"]
    assert (position["trial"], position["unsaved"], position["rejected"]) == (None, "", [] if is_good else ["2"])
    assert (reboot(host), variables(host)) == ("2" if is_good else "1", {})
