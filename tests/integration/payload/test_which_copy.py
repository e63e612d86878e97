"""Whatever is wrong with one place, the next is tried, and no server holds a run for ever."""

import gzip
import io
import itertools
import json
import lzma
import shutil
import tarfile
import time

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._system.http import patience
from support.downloads import MIB, noise, refusal, sha256
from support.engine import update
from support.host import ROOT_TYPE
from support.servers import Scripted, free_port

IMAGE = noise(300_000)
TIMEOUT = 0.3
OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"
# The start of a reply, and what then follows again and again, fifty times a second.
ENDLESS = {
    "status line": (b"HTTP/1.1 200 ", b"O"),
    "head": (OK, b"X-Wait: a little\r\n"),
    "interim answers": (b"", b"HTTP/1.1 102 Processing\r\n\r\n"),
    "blank lines": (b"", b"\r\n"),
    "chunk size": (CHUNKED + b"1;", b"x"),
    "trailer": (CHUNKED + b"0\r\nX-Wait: ", b"x"),
    "error page": (b"HTTP/1.1 500 Oops\r\nTransfer-Encoding: chunked\r\n\r\n1;", b"x"),
    "body": (OK + b"Content-Length: 300000\r\n\r\n", b"xx"),
}

pytestmark = pytest.mark.usefixtures("pauses")


class Trickle(Scripted):
    def __init__(self, start, drop):
        self._start, self._drop = start, drop
        super().__init__(None)

    def handle(self, client):
        client.recv(1 << 16)
        client.sendall(self._start)
        for _ in range(1500):
            if self._closing.wait(0.02):
                return
            client.sendall(self._drop)
        self.outlasted = True


@pytest.fixture(autouse=True)
def published(repository):
    repository.publish({"image": IMAGE})


def serving(repository, change):
    """A script that answers as a plain server with no ranges, unless `change` gives other bytes."""

    def answer(asked):
        path = repository.path / asked.target.lstrip("/")
        if not path.exists():
            return b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n"
        data = path.read_bytes()
        head = OK + b"Content-Length: %d\r\n\r\n" % len(data)
        return head if asked.method == "HEAD" else change(asked, data) or head + data

    return Scripted(answer)


@pytest.mark.parametrize("kind", ENDLESS)
def test_a_mirror_that_trickles_is_left(each_client, started, repository, kind):
    mirror = started(Trickle(*ENDLESS[kind]))
    with each_client.downloader(mirrors=[{"url": mirror.url}], download_timeout=TIMEOUT, download_retries=6) as loader:
        assert list(loader.listing(repository.url, verify=True)) == ["image"]
    assert not hasattr(mirror, "outlasted") and "Skipped a mirror" in each_client.warnings[0]


def test_a_slow_mirror_is_left_in_the_middle_of_a_payload(client, started, repository):
    mirror = started(Trickle(*ENDLESS["body"]))
    payload = client.listing(repository.url)["image"]
    with client.downloader(mirrors=[{"url": mirror.url}], download_timeout=TIMEOUT, download_retries=6) as downloader:
        assert downloader.write(payload, client.slot, decompress=False).digest == sha256(IMAGE)
    assert not hasattr(mirror, "outlasted")


def test_a_mirror_that_dawdles_in_redirects_is_left(client, started, repository):
    redirect = b"HTTP/1.1 302 Found\r\nLocation: /on\r\nContent-Length: 0\r\n\r\n"
    mirror = started(Scripted(lambda asked: time.sleep(0.1) or redirect))
    assert client.listing(repository.url, mirrors=[{"url": mirror.url}], download_timeout=TIMEOUT, download_retries=6)
    assert len(mirror.asked) < 50


def test_a_proxy_that_trickles_holds_no_run(each_client, started):
    proxy = started(Trickle(*ENDLESS["head"]))
    options = {"proxy": proxy.url, "download_timeout": TIMEOUT, "download_retries": 0}
    refusal("download_failed", each_client.listing, f"https://127.0.0.1:{free_port()}/", **options)
    assert not hasattr(proxy, "outlasted")


def test_the_only_server_may_be_slow_but_not_for_ever(client, started, monkeypatch):
    line = f"{sha256(b'')}  a\n".encode()
    options = {"verify": False, "download_timeout": TIMEOUT, "download_retries": 6}
    slow = started(Trickle(OK + b"Content-Length: %d\r\n\r\n" % (len(line) + 200) + line, b"\n" * 4))
    assert list(client.listing(slow.url, **options)) == ["a"]

    monkeypatch.setattr(patience, "_MOST_TIMEOUTS_BEHIND", 2)
    endless = started(Trickle(OK + b"\r\n", b"\n" * 4))
    assert "raise download_timeout" in refusal("download_failed", client.listing, endless.url, **options)


@pytest.mark.parametrize("says_so", [True, False], ids=["short ranges", "hangs up"])
def test_a_byte_at_a_time_is_no_progress(client, started, repository, says_so):
    def one_byte(asked, data):
        if asked.target == "/image":
            at = int(asked.headers.get("Range", "bytes=0-")[6:-1])
            end = at if says_so else len(data) - 1
            head = f"HTTP/1.1 206 Part\r\nContent-Range: bytes {at}-{end}/{len(data)}\r\nContent-Length: {end + 1 - at}"
            return head.encode() + b"\r\n\r\n" + data[at : at + 1] + (b"" if says_so else Scripted.HANG_UP)
        return None

    server = started(serving(repository, lambda asked, data: asked.earlier < 100 and one_byte(asked, data)))
    refusal("download_failed", client.install, server.url, "image")
    assert client.install(repository.url, "image", mirrors=[{"url": server.url}]) == IMAGE


@pytest.mark.parametrize(
    ("name", "kept", "verify"),
    [("image", 100_000, True), ("image", 0, True), ("SHA256SUMS.gpg", 50, True), ("SHA256SUMS", 68, False)],
)
def test_a_reply_with_no_length_that_is_cut_is_fetched_again(each_client, started, repository, name, kept, verify):
    repository.publish({"a": b""})

    def cut_once(asked, data):
        return (
            OK + b"\r\n" + data[: kept if (asked.target, asked.earlier) == (f"/{name}", 0) else None] + Scripted.HANG_UP
        )

    server = started(serving(repository, cut_once))
    with each_client.downloader() as downloader:
        payload = downloader.listing(server.url, verify=verify)["image"]
        assert each_client.holds(downloader.write(payload, each_client.slot, decompress=True)) == IMAGE
    assert sum(asked.target == "/image" for asked in server.asked) == 1 + (name == "image")


def test_a_wrong_file_with_no_length_is_still_a_mismatch(client, started, repository):
    (repository.path / "image").write_bytes(IMAGE[:1000])
    server = started(serving(repository, lambda asked, data: OK + b"\r\n" + data + Scripted.HANG_UP))
    refusal("checksum_mismatch", client.install, server.url, "image")


def test_the_record_shows_retries_before_the_first_byte(client, started, repository, host):
    seen = []

    def busy_twice(asked, data):
        if asked.target == "/image":
            seen.extend(json.loads(path.read_text()) for path in host.path("/var/lib/imagefleet").glob("*.json"))
            return asked.earlier < 2 and b"HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n"
        return None

    assert client.install(started(serving(repository, busy_twice)).url, "image") == IMAGE
    assert [(one["retries"], one["bytes_done"], one["last_error"][-3:]) for one in seen] == [
        (1, 0, "503"),
        (2, 0, "503"),
    ]


def archive(size):
    with tarfile.open(fileobj=(output := io.BytesIO()), mode="w") as tar:
        member = tarfile.TarInfo("file")
        member.size = size
        tar.addfile(member, io.BytesIO(b"x" * size))
    return output.getvalue()


def define(host, url, kind="regular-file", name="os"):
    source = {"Type": "url-tar" if kind == "directory" else "url-file", "Path": url, "MatchPattern": f"{name}_@v.img"}
    place = {"Path": "/disk.img", "MatchPartitionType": ROOT_TYPE} if kind == "partition" else {"Path": "/srv"}
    host.define(name, source=source, target={"Type": kind, "MatchPattern": f"{name}_@v", "InstancesMax": 3, **place})


@pytest.mark.parametrize(
    "pack", [bytes, lambda data: lzma.compress(data, preset=0), gzip.compress], ids=["raw", "xz", "gz"]
)
@pytest.mark.parametrize("kind", ["partition", "regular-file", "directory"])
def test_a_larger_copy_on_a_mirror_neither_fails_the_run_nor_is_kept(host, repository, tmp_path, mount, kind, pack):
    repository.publish({"os_2.img": pack(archive(1000))})
    copy = shutil.copytree(repository.path, tmp_path / "copy")
    (copy / "os_2.img").write_bytes(pack(archive(3 * MIB)))
    if kind == "partition":
        host.disk.create([("os_1", ROOT_TYPE, 1), ("_empty", ROOT_TYPE, 1)])
    else:
        mount("-t", "tmpfs", "-o", "size=2m", "tmpfs", host.path("/srv"))
    define(host, repository.url, kind)

    result = update(host, mirrors=[{"url": str(copy)}])

    assert result["version"] == "2" and "Skipped a mirror" in result["warnings"][0]
    if kind == "partition":
        assert host.disk.read("os_2", 10240) == archive(1000)
    else:
        assert host.names("/srv") == ["os_2"]
        assert host.path("/srv/os_2/file" if kind == "directory" else "/srv/os_2").stat().st_size in (1000, 10240)


def test_the_size_of_a_wrong_copy_costs_no_old_version(host, repository, tmp_path, mount):
    repository.publish({"os_3.img": b"three"})
    copy = shutil.copytree(repository.path, tmp_path / "copy")
    (copy / "os_3.img").write_bytes(bytes(3 * MIB // 2))
    mount("-t", "tmpfs", "-o", "size=2m", "tmpfs", host.path("/srv"))
    for version in "012":
        host.write(f"/srv/os_{version}", noise(MIB // 4 if version != "0" else MIB))
    define(host, repository.url)
    actions = update(host, mirrors=[{"url": str(copy)}])["actions"]
    assert [action["action"] for action in actions].index("remove") > 0 and "os_3" in host.names("/srv")


def test_a_mirror_of_another_repository_is_passed_over(host, repository, tmp_path):
    other = shutil.copytree(repository.path, tmp_path / "other")
    repository.publish({"os_2.img": b"two"})
    host.write("/srv/os_1", "one")
    mirrors = [{"url": str(other)}]

    define(host, f"http://127.0.0.1:{free_port()}/")
    for options in ({"mirror_fallback": False}, {"download_retries": 0}):
        assert "another repository" in refusal("download_failed", update, host, mirrors=mirrors, **options)
    define(host, repository.url)
    result = update(host, mirrors=mirrors)
    assert host.names("/srv") == ["os_1", "os_2"] and "another repository" in result["warnings"][0]


@pytest.mark.parametrize("spelling", ["{name}\n{other}  {name}", '"{name}"'], ids=["two hashes", "quotes"])
def test_only_the_name_in_doubt_is_refused(host, repository, spelling):
    repository.publish({f"os_{version}.img": b"os" for version in "123"})
    define(host, repository.url)

    def publish(sound, *in_doubt):
        names = itertools.chain([sound], (spelling.format(name=name, other=sha256(b"")) for name in in_doubt))
        repository.sign_manifest("".join(f"{sha256(b'os')}  {name}\n" for name in names))

    publish("os_2.img", "os_1.img", "tool_7.img")
    assert update(host)["version"] == "2"
    publish("os_2.img", "os_3.img")
    assert "SHA256SUMS:" in refusal("invalid_manifest", update, host)
    assert host.names("/srv") == ["os_2"]
