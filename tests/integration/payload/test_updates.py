"""Downloads as an operator meets them: through sysupdate_transfer."""

import io
import json
import lzma
import shutil
import struct
import tarfile
import time

import pytest

from support.ansible import run_module, start_module
from support.downloads import MIB, text_like
from support.engine import define_file, update
from support.host import ROOT_TYPE, Host
from support.repository import COMPRESSORS
from support.servers import BadLine, free_port
from support.tools import thorough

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


@pytest.mark.parametrize("kind", ["partition", pytest.param("file", marks=thorough)])
def test_an_update_by_delta_and_then_nothing_to_do(host, repository, publish, nginx, kind):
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
    facts = [f"/{path.name}" for path in repository.path.glob("releases1=*")]
    assert [request.path for request in server.requests()[before:]] == ["/SHA256SUMS", "/SHA256SUMS.gpg", *facts]


@pytest.mark.parametrize(
    ("kind", "is_compressed"),
    [("partition", True), *(pytest.param(kind, False, marks=thorough) for kind in ("partition", "file"))],
)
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
    define(host, url.replace("//", "//user:secret-1@") + "?token=secret-5")
    mirrors = [
        {"url": url.replace("//", "//user:secret-2@") + "gone"},
        {"url": url + "gone?token=secret-6", "bearer_token": "secret-3"},
    ]
    options = {"mirrors": mirrors, "url_username": "user", "url_password": "secret-4", "diff": True}
    for module in ("sysupdate_info", "sysupdate_transfer"):
        result = run_module(module, root=host.root, **options)
        assert result["warnings"] and "secret-" not in json.dumps(result)
    proxy = f"user:secret-7@127.0.0.1:{free_port()}"
    for more in (options, {"misspelt": True}):
        result = run_module("sysupdate_transfer", fails=True, root=host.root, proxy=proxy, download_retries=0, **more)
        assert "secret-" not in json.dumps(result)


def test_a_host_without_requests(host, publish, nginx, tmp_path):
    publish(NEW_IMAGE)
    define(host, nginx().url)
    (tmp_path / "requests.py").write_text("raise ImportError")
    options = {"root": host.root, "prefix": ("env", "-C", tmp_path)}
    assert (
        run_module("sysupdate_transfer", fails=True, http_backend="requests", **options)["error"] == "missing_library"
    )
    assert run_module("sysupdate_transfer", **options)["changed"] and installed(host) == NEW_IMAGE


@pytest.mark.parametrize(
    "slices",
    [pytest.param("", marks=thorough), "slice 256k; proxy_set_header Range $slice_range;"],
    ids=["whole", "sliced"],
)
def test_a_signed_delta_through_a_caching_proxy(tmp_path, signer, publish, nginx, slices):
    payload = lzma.compress(NEW_IMAGE, preset=0)
    publish(payload, delta=True)
    origin = nginx()
    caching = f"""location / {{ proxy_pass {origin.url}; proxy_cache files; proxy_cache_valid 200 206 1h;
        proxy_cache_key $uri$slice_range; proxy_cache_lock on; proxy_http_version 1.1; {slices} }}"""
    cache = nginx(caching, http="proxy_cache_path HOME/cache keys_zone=files:1m;")
    asked = []
    for name in ("first", "second"):
        host = Host(tmp_path / name, keyring=signer.keyring)
        define(host, cache.url)
        host.disk.write("os_1", OLD_IMAGE)
        result = run_module("sysupdate_transfer", root=host.root)
        assert 0 < result["bytes_downloaded"] < 0.02 * len(payload) and not result["warnings"]
        assert installed(host) == NEW_IMAGE
        asked.append([request for request in origin.requests() if not request.path.endswith(".data")])
    assert asked[0] and asked[0] == asked[1]


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_an_archive_that_a_mirror_has_cut_off_comes_from_the_origin(tmp_path, host, repository, nginx, suffix):
    def archive(*names):
        with tarfile.open(fileobj=(output := io.BytesIO()), mode="w") as tar:
            for member in map(tarfile.TarInfo, names):
                member.size = 100_000
                tar.addfile(member, io.BytesIO(OLD_IMAGE))
        return output.getvalue()

    repository.publish({f"t_2.tar{suffix}": archive("one", "two")})
    copy = shutil.copytree(repository.path, tmp_path / "copy")
    (copy / f"t_2.tar{suffix}").write_bytes(COMPRESSORS.get(suffix, bytes)(archive("stray", "two"))[:-30_000])
    source = {"Type": "url-tar", "Path": repository.url, "MatchPattern": f"t_@v.tar{suffix}"}
    host.define("tree", source=source, target={"Path": "/srv", "MatchPattern": "t_@v"})
    [warning] = update(host, mirrors=[{"url": nginx(root=copy).url}])["warnings"]
    assert "Skipped a mirror" in warning and host.names("/srv/t_2") == ["one", "two"]


@pytest.mark.parametrize(
    "kinds",
    [
        ".gz .zst .xz",
        ".zst raw",
        *(pytest.param(kinds, marks=thorough) for kinds in (".zst .zst", ".xz .xz", ".zst .gz .bz2 .gz", ".gz raw")),
    ],
)
def test_an_initrd_of_padded_pieces_is_published_and_installed(host, repository, publish, kinds):
    archives = [b"070701" + text_like(50_002, number) for number, _kind in enumerate(kinds.split())]
    packed = [COMPRESSORS.get(kind, bytes)(archive) for kind, archive in zip(kinds.split(), archives)]
    publish(bytes(511).join(packed) + (b"" if "raw" in kinds else bytes(3)), delta=True)
    define_file(host, repository.url, pattern="os_@v.img")
    update(host)
    assert host.path("/srv/os_2.img").read_bytes() == b"".join(archives)


@pytest.mark.parametrize("first", [".zst", pytest.param(".gz", marks=thorough)])
@pytest.mark.parametrize("kind", ["lzma", "lz4", "bootconfig"])
def test_the_rest_of_an_initrd_is_left_for_the_kernel(host, repository, publish, first, kind):
    archive, config = b"070701" + text_like(50_002, 0), b"kernel.quiet\n\0\0\0"
    rest = {
        "lzma": lzma.compress(archive, lzma.FORMAT_ALONE),
        # The legacy frame, with one block of five literals.
        "lz4": struct.pack("<II", 0x184C2102, 6) + b"\x50" + archive[:5],
        "bootconfig": config + struct.pack("<II", len(config), sum(config)) + b"#BOOTCONFIG\n",
    }[kind]
    publish(COMPRESSORS[first](archive) + rest, delta=True)
    define_file(host, repository.url, pattern="os_@v.img")
    update(host)
    assert host.path("/srv/os_2.img").read_bytes() == archive + rest


@pytest.mark.parametrize("mark", "=.")
def test_no_pattern_takes_a_side_file_for_a_payload(host, repository, mark):
    files = {"2": b"payload", f"delta1{mark}{'a' * 64}.index": b"side", f"delta1{mark}{'a' * 64}.data": b"side"}
    repository.publish(files)
    for name, content in files.items():
        host.write(f"/media/{name}", content)
    for source in ({"Type": "url-file", "Path": repository.url}, {"Type": "regular-file", "Path": "/media"}):
        patterns = {"MatchPattern": "@v delta1=@v.data"}
        host.define("widest", source={**source, **patterns}, target={"Type": "regular-file", "Path": "/"})
        assert update(host, check_mode=True)["version"] == "2"
