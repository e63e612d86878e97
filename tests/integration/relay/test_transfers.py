"""What crosses the line, what the origin sends, and what a host keeps."""

import contextlib
import fcntl
import io
import os
import tarfile
import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._payload.options import parse_rate
from ansible_collections.imagefleet.linux.plugins.module_utils._system import relay_line as hosts_end
from ansible_collections.imagefleet.linux.plugins.plugin_utils._relay import bandwidth, copies
from ansible_collections.imagefleet.linux.plugins.plugin_utils._relay import line as controllers_end
from support import engine, publishing
from support.downloads import BLOCK, noise, refusal, sha256
from support.extensions import make_image
from support.host import GENERIC_TYPE, MIB, Host
from support.relay import Controller, fetched, slot_host
from support.repository import COMPRESSORS, add_side_files
from support.servers import BadLine, Nginx

IMAGE = noise(2 * MIB)


@pytest.fixture
def controller(tmp_path, origin):
    return Controller(tmp_path, [origin.url])


@pytest.fixture
def new_host(tmp_path, signer, origin):
    def make(name, pattern="os_@v.raw", url=None, mebibytes=3):
        return slot_host(Host(tmp_path / name, keyring=signer.keyring), url or origin.url, pattern, mebibytes)

    return make


def spools(host):
    return [host.path(f"/var/lib/imagefleet/{name}") for name in host.names("/var/lib/imagefleet") if "relay" in name]


def test_hosts_at_once_and_later_runs_cost_the_origin_each_byte_once(repository, origin, controller, new_host):
    repository.publish({"os_2.raw.xz": IMAGE})
    first, *others = (new_host(name, "os_@v.raw.xz") for name in "abcd")
    assert controller.update(first, check_mode=True)["changed"]
    assert fetched(origin)["os_2.raw.xz"] <= 3 * BLOCK
    with ThreadPoolExecutor() as threads:
        list(threads.map(controller.update, others))
    controller.update(first)
    assert all(host.disk.read("os_2", len(IMAGE)) == IMAGE and not spools(host) for host in (first, *others))
    assert fetched(origin) == {"os_2.raw.xz": (repository.path / "os_2.raw.xz").stat().st_size}


def test_a_recall_reaches_the_host_at_once(repository, signer, origin, controller, new_host):
    published = publishing.Site(repository.path, signer, patterns=["os_@v.raw"]).add("os_2.raw", "os_3.raw")
    published.publish()
    controller.update(new_host("a"))
    published.publish(revoke=["3"])
    host = new_host("b")
    engine.refused(host, "version_revoked", call=controller.update, unchanged=False, state="present", version="3")
    controller.update(host)
    assert host.disk.labels() == ["os_1", "os_2"]
    (facts,) = repository.path.glob("releases1=*")
    assert fetched(origin)[facts.name] == facts.stat().st_size


def test_a_payload_that_does_not_fit_is_refused_before_it_is_fetched(repository, origin, controller, new_host):
    repository.publish({"os_2.raw.xz": IMAGE})
    engine.refused(new_host("a", "os_@v.raw.xz", mebibytes=1), "payload_too_large", call=controller.update)
    assert fetched(origin)["os_2.raw.xz"] <= 3 * BLOCK


@pytest.mark.parametrize("every", [3, 50])
def test_a_delta_costs_the_line_little_more_than_its_usual_bytes(repository, origin, controller, new_host, every):
    old = noise(8 * MIB)
    starts = range(0, len(old), BLOCK)
    new = b"".join(old[at : at + BLOCK] if at // BLOCK % every else noise(BLOCK, at) for at in starts)
    repository.publish({"os_2.raw": new})
    add_side_files(repository.path / "os_2.raw")
    repository.publish({})
    direct, relayed = (new_host(name, mebibytes=8) for name in "ab")
    for host in (direct, relayed):
        host.disk.write("os_1", old)
    usual = engine.update(direct)["bytes_downloaded"]
    assert controller.update(relayed)["warnings"] == [] and relayed.disk.read("os_2", len(new)) == new
    assert controller.sent < 1.2 * usual < len(new) / 2


@pytest.mark.parametrize("name", ["os_2.raw", "os_2.raw.gz", "os_2.tar"])
def test_a_cut_costs_nothing_that_has_arrived(repository, origin, controller, new_host, name):
    host = new_host("a", name.replace("2", "@v"))
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        member = tarfile.TarInfo("image")
        member.size = len(IMAGE)
        tar.addfile(member, io.BytesIO(IMAGE))
    if is_tree := name.endswith(".tar"):
        source = {"Type": "url-tar", "Path": origin.url, "MatchPattern": "os_@v.tar"}
        host.define("os", source=source, target={"Type": "directory", "Path": "/trees", "MatchPattern": "os_@v"})
    repository.publish({name: archive.getvalue() if is_tree else IMAGE})
    controller.cut_at = MIB
    assert "the line to the controller is cut" in refusal("download_failed", controller.update, host)
    assert len(spools(host)) == (name != "os_2.raw")
    controller.update(host)
    assert (host.path("/trees/os_2/image").read_bytes() if is_tree else host.disk.read("os_2", len(IMAGE))) == IMAGE
    assert controller.sent < len(IMAGE) + MIB / 8 and not spools(host)


def test_a_cut_costs_no_finished_slot_and_no_block_of_a_delta(repository, origin, controller, host):
    host.disk.create([(label, GENERIC_TYPE, 5) for label in ("a_1", "_empty", "b_1", "_empty")])
    for name, suffix in (("a", ".gz"), ("b", "")):
        engine.define_slots(host, origin.url, name, source=f"{name}_@v.raw{suffix}", MatchPattern=f"{name}_@v")
    old, added = noise(2 * MIB, "old"), noise(2 * MIB, "added")
    host.disk.write("b_1", old)
    repository.publish({"a_2.raw.gz": IMAGE, "b_2.raw": added + old})
    add_side_files(repository.path / "b_2.raw")
    repository.publish({})
    controller.cut_at = 3 * MIB + MIB // 2
    refusal("download_failed", controller.update, host)
    controller.update(host)
    assert host.disk.read("a_2", 2 * MIB) == IMAGE and host.disk.read("b_2", 4 * MIB) == added + old
    assert controller.sent < 4.3 * MIB and not spools(host)


def test_what_a_cut_has_left_goes_when_the_host_downloads_by_itself(repository, controller, new_host):
    repository.publish({"os_2.raw.gz": IMAGE})
    host, controller.cut_at = new_host("a", "os_@v.raw.gz"), MIB
    refusal("download_failed", controller.update, host)
    assert spools(host)
    engine.update(host)
    assert not spools(host)


def test_a_host_that_has_mirrored_half_a_file_gets_only_the_rest(repository, origin, controller, host):
    repository.publish({"os_2.raw": IMAGE})
    keyring = host.path("/etc/systemd/import-pubring.gpg")
    options = {"url": origin.url, "path": str(host.path("/mirror")), "keyring": str(keyring)}
    controller.cut_at = MIB
    refusal("download_failed", controller.mirror, host, **options)
    controller.mirror(host, **options)
    assert host.path("/mirror/os_2.raw").read_bytes() == IMAGE and controller.sent < len(IMAGE) + MIB / 8


def test_signs_of_life_between_answers_do_no_harm(repository, controller, new_host, monkeypatch):
    repository.publish({"os_2.raw": IMAGE[:50_000]})
    monkeypatch.setattr(controllers_end, "HEARTBEAT", 0.001)
    host = new_host("a")
    controller.update(host)
    assert host.disk.read("os_2", 50_000) == IMAGE[:50_000] and controller.signs_of_life


def test_a_host_gives_up_on_a_line_that_has_gone_silent(repository, controller, new_host, monkeypatch):
    monkeypatch.setattr(hosts_end, "HEARTBEAT", 0)
    monkeypatch.setattr(controllers_end.Line, "_serve", lambda line: None)
    said = refusal("download_failed", controller.update, new_host("a"), download_timeout=0.1)
    assert "the line to the controller is cut" in said


def test_a_finished_image_and_half_of_the_next_outlast_a_cut(repository, origin, controller, host, tmp_path):
    images = []
    for name in "ab":
        content = make_image(tmp_path / f"{name}.raw", name, files={f"usr/{name}": noise(MIB, name)}).read_bytes()
        repository.publish({f"{name}.raw.gz": content})
        checksum = sha256((repository.path / f"{name}.raw.gz").read_bytes())
        images.append({"name": name, "url": f"{origin.url}{name}.raw.gz", "checksum": f"sha256:{checksum}"})
    extensions = {"images": images, "sysext": {"state": "unmerged"}, **engine.QUICK}
    controller.cut_at = 3 * MIB // 2
    refusal("download_failed", controller.configure, host, extensions=extensions)
    controller.configure(host, extensions=extensions)
    assert host.names("/var/lib/extensions") == ["a.raw", "b.raw"]
    assert controller.sent < 2.2 * MIB and not spools(host)


def test_damage_to_what_either_side_has_kept_is_put_right(repository, controller, new_host):
    repository.publish({"os_2.raw.gz": IMAGE})
    first, second = (new_host(name, "os_@v.raw.gz") for name in "ab")
    controller.update(first)
    controller.cut_at = controller.sent + MIB
    refusal("download_failed", controller.update, second)
    for path in (*spools(second), *controller.cache.glob("*/os_2.raw.gz")):
        with open(path, "r+b") as file:
            os.pwrite(file.fileno(), b"damage", 5000)
    controller.update(second)
    assert second.disk.read("os_2", len(IMAGE)) == IMAGE


def test_a_host_with_no_room_to_spare_is_updated_all_the_same(repository, controller, new_host, mount):
    repository.publish({"os_2.raw.gz": IMAGE})
    host = new_host("a", "os_@v.raw.gz")
    mount("-t", "tmpfs", "-o", "size=1m", "tmpfs", host.path("/var"))
    assert "to spare for os_2.raw.gz" in controller.update(host)["warnings"][0]
    assert host.disk.read("os_2", len(IMAGE)) == IMAGE and not spools(host)


def test_the_host_verifies_the_signature_and_the_hash(repository, origin, controller, new_host):
    repository.publish({"os_2.raw": IMAGE})
    host = new_host("a")
    (repository.path / "os_2.raw").write_bytes(IMAGE[::-1])
    refusal("checksum_mismatch", controller.update, host)
    (repository.path / "os_2.raw").write_bytes(IMAGE)
    controller.update(new_host("b"))

    # A controller that takes a wrong copy for the right one.
    (copy,) = controller.cache.glob("*/os_2.raw")
    copy.write_bytes(IMAGE[::-1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(copies.Copy, "_is_in", lambda *_: True)
        assert "on the controller" not in refusal("checksum_mismatch", controller.update, host)

    with open(repository.path / "SHA256SUMS", "a") as manifest:
        manifest.write(f"{'0' * 64}  os_3.raw\n")
    refusal("bad_signature", controller.update, host)
    assert host.disk.labels() == ["os_1", "_empty"]


def test_a_mirror_with_a_bad_copy_is_passed_over(tmp_path, repository, origin, new_host):
    repository.publish({"os_2.raw": IMAGE})
    (tmp_path / "bad").mkdir()
    for path in repository.path.iterdir():
        (tmp_path / "bad" / path.name).write_bytes(IMAGE[::-1] if path.name == "os_2.raw" else path.read_bytes())
    host, private = new_host("a"), {"url": f"{origin.url}private/", "bearer_token": "t0ken"}
    with contextlib.closing(Nginx(tmp_path / "bad")) as bad:
        result = Controller(tmp_path, []).update(host, mirrors=[{"url": bad.url}, private], mirror_fallback=False)
        assert {request.authorization for request in bad.requests()} == {None}
    assert "Skipped a mirror" in result["warnings"][0] and host.disk.read("os_2", len(IMAGE)) == IMAGE


@pytest.mark.parametrize("server", ["no-ranges", "drops", "no-head", "coded"])
def test_other_origins(tmp_path, repository, origin, new_host, server):
    repository.publish({"os_2.raw": IMAGE})
    odd = {"no-head": "if ($request_method = HEAD) { return 405; }", "coded": "gzip_static always;"}
    if server == "coded":
        (repository.path / "os_2.raw.gz").write_bytes(COMPRESSORS[".gz"](IMAGE))
    with (
        contextlib.closing(Nginx(repository.path, odd.get(server, "max_ranges 0;"))) as nginx,
        contextlib.closing(BadLine(origin, [MIB // 2, MIB])) as line,
    ):
        url = line.url if server == "drops" else nginx.url
        host = new_host("a", url=url)
        Controller(tmp_path, [url]).update(host, download_retries=2)
    assert host.disk.read("os_2", len(IMAGE)) == IMAGE


def test_all_hosts_share_one_cap_on_bandwidth(tmp_path, repository, origin, new_host, monkeypatch):
    repository.publish({"os_2.raw": IMAGE[:MIB]})
    Controller(tmp_path, [origin.url]).update(new_host("a"))
    waits = []
    monkeypatch.setattr(bandwidth, "time", types.SimpleNamespace(monotonic=lambda: 0.0, sleep=waits.append))
    controller = Controller(tmp_path, [origin.url], max_bandwidth="256K")
    with ThreadPoolExecutor() as threads:
        list(threads.map(controller.update, [new_host(name) for name in "bcd"]))
    assert 12 <= max(waits) < 12.1 and controller.largest_piece == 128 << 10


def test_an_image_keeps_to_the_bandwidth_of_its_own_options(
    repository, origin, controller, host, tmp_path, monkeypatch
):
    content = make_image(tmp_path / "a.raw", "a", files={"usr/a": IMAGE[:MIB]}).read_bytes()
    repository.publish({"a.raw": content})
    waits = []
    monkeypatch.setattr(bandwidth, "time", types.SimpleNamespace(monotonic=lambda: 0.0, sleep=waits.append))
    images = [{"name": "a", "url": f"{origin.url}a.raw", "checksum": sha256(content)}]
    controller.configure(host, extensions={"images": images, "sysext": {"state": "unmerged"}, "max_bandwidth": "256K"})
    assert max(waits) >= len(content) / (256 << 10) and host.names("/var/lib/extensions") == ["a.raw"]


def test_a_recall_does_not_wait_for_another_hosts_download(tmp_path, repository, signer, origin, new_host):
    published = publishing.Site(repository.path, signer, patterns=["os_@v.raw"]).add("os_1.raw", "os_2.raw")
    published.publish()
    published.publish(revoke=["2"])
    with open(tmp_path / f"relay-{parse_rate('1M', '')}.queue", "w") as queue:
        fcntl.flock(queue, fcntl.LOCK_EX)
        update = Controller(tmp_path, [origin.url], max_bandwidth="1M").update
        engine.refused(new_host("a"), "version_revoked", call=update, unchanged=False, state="present", version="2")


@pytest.mark.parametrize(("options", "code"), [("size=1m", "no_space"), ("ro", "read_only")])
def test_a_cache_that_cannot_be_written_is_named(repository, controller, new_host, mount, options, code):
    repository.publish({"os_2.raw": IMAGE})
    mount("-t", "tmpfs", "-o", options, "tmpfs", controller.cache)
    said = refusal(code, controller.update, new_host("a"))
    assert "on the controller" in said and "imagefleet_relay_cache" in said


def test_a_copy_that_nobody_has_asked_for_in_two_weeks_goes(repository, controller, new_host):
    repository.publish({"os_2.raw": b"two"})
    controller.update(new_host("a"))
    (controller.cache / "not-ours").mkdir()
    for path in controller.cache.iterdir():
        os.utime(path, (time.time() - 15 * 24 * 3600,) * 2)
    repository.publish({"os_3.raw": b"three"})
    controller.update(new_host("b"))
    assert [path.name for path in controller.cache.glob("*/os_*")] == ["os_3.raw"]
    assert (controller.cache / "not-ours").exists()
