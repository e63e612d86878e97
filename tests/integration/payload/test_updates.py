"""Downloads as an operator meets them: through sysupdate_transfer."""

import json
import lzma
import time

import pytest

from support.ansible import run_module, start_module
from support.downloads import MIB, text_like
from support.host import ROOT_TYPE
from support.servers import BadLine

OLD_IMAGE = text_like(3 * MIB)
NEW_IMAGE = text_like(8192, "new") + OLD_IMAGE[: 2 * MIB] + text_like(4096, "changed") + OLD_IMAGE[2 * MIB :]


@pytest.fixture
def publish(repository, signer):
    def publish(data, **options):
        (repository.path / "os_2.img").write_bytes(data)
        key = {"signing_key": signer.key_id, "gnupg_home": signer.home}
        run_module("sysupdate_publish", path=repository.path, **key, **options)

    return publish


def define(host, url, kind="partition"):
    target = {"Type": "regular-file", "Path": "/images"}
    if kind == "partition":
        host.disk.create([("os_1", ROOT_TYPE, 4), ("_empty", ROOT_TYPE, 4)])
        target = {"Type": kind, "Path": "/disk.img", "MatchPartitionType": ROOT_TYPE}
    source = {"Type": "url-file", "Path": url, "MatchPattern": "os_@v.img"}
    host.define("root", source=source, target={**target, "MatchPattern": "os_@v"})


def installed(host, kind="partition"):
    return host.disk.read("os_2", len(NEW_IMAGE)) if kind == "partition" else host.path("/images/os_2").read_bytes()


@pytest.mark.parametrize("kind", ["partition", "file"])
def test_an_update_by_delta_and_then_nothing_to_do(host, publish, nginx, kind):
    payload = lzma.compress(NEW_IMAGE, preset=0)
    publish(payload, delta=True)
    server = nginx()
    define(host, server.url, kind)
    if kind == "partition":
        host.disk.write("os_1", OLD_IMAGE)
    else:
        host.write("/images/os_1", OLD_IMAGE)
    assert 0 < run_module("sysupdate_transfer", root=host.root)["bytes_downloaded"] < 0.02 * len(payload)
    assert installed(host, kind) == NEW_IMAGE
    before = len(server.requests())
    assert not run_module("sysupdate_transfer", root=host.root)["changed"]
    assert [request.path for request in server.requests()[before:]] == ["/SHA256SUMS", "/SHA256SUMS.gpg"]


@pytest.mark.parametrize(("kind", "is_compressed"), [("partition", False), ("file", False), ("partition", True)])
def test_a_killed_run_shows_progress_and_is_continued(host, publish, nginx, started, kind, is_compressed):
    payload = lzma.compress(NEW_IMAGE, preset=0) if is_compressed else NEW_IMAGE
    publish(payload, delta=is_compressed)
    define(host, started(BadLine(nginx(), [len(payload) * 7 // 8], stall=True)).url, kind)
    process = start_module("sysupdate_transfer", root=host.root, download_timeout=120)
    try:
        deadline, progress = time.monotonic() + 60, None
        while not progress or progress["bytes_done"] < 0.75 * len(payload):
            assert time.monotonic() < deadline and process.poll() is None
            progress = run_module("sysupdate_info", root=host.root, offline=True)["progress"]
        assert progress["bytes_total"] == len(payload)
        time.sleep(0.6)
    finally:
        process.kill()
        process.communicate()
    assert run_module("sysupdate_info", root=host.root, offline=True)["progress"] is None
    assert run_module("sysupdate_transfer", root=host.root)["bytes_downloaded"] < 0.6 * len(payload)
    assert installed(host, kind) == NEW_IMAGE


def test_no_secret_is_in_a_result(host, publish, nginx):
    publish(NEW_IMAGE)
    url = nginx().url
    define(host, url.replace("//", "//user:secret-1@"))
    mirrors = [
        {"url": url.replace("//", "//user:secret-2@") + "gone"},
        {"url": url + "gone", "bearer_token": "secret-3"},
    ]
    options = {"mirrors": mirrors, "url_username": "user", "url_password": "secret-4", "diff": True}
    for module in ("sysupdate_info", "sysupdate_transfer"):
        result = run_module(module, root=host.root, **options)
        assert result["warnings"] and "secret-" not in json.dumps(result)


def test_a_host_without_requests(host, publish, nginx, tmp_path):
    publish(NEW_IMAGE)
    define(host, nginx().url)
    (tmp_path / "requests.py").write_text("raise ImportError")
    options = {"root": host.root, "prefix": ("env", "-C", tmp_path)}
    assert (
        run_module("sysupdate_transfer", fails=True, http_backend="requests", **options)["error"] == "missing_library"
    )
    assert run_module("sysupdate_transfer", **options)["changed"] and installed(host) == NEW_IMAGE
