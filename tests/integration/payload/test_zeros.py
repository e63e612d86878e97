"""Zeros cost no disk and no hashing, and a stage is still found out when it has changed."""

import hashlib
import io
import json
import os
import random
import struct
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.delta_index import is_side_file
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.digest import (
    SparseDigest,
    has_digest,
    sparse_digest,
)
from support.ansible import run_module
from support.downloads import MIB, noise, sha256
from support.engine import define_file, define_slots, refused, steps, update
from support.publishing import Site
from support.repository import COMPRESSORS
from support.tools import run

GENERIC = "0fc63daf-8483-4772-8e79-3d69d8477de4"


def write_islands(path, size, count, island):
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        for number in range(count):
            file.seek(number * (size // count) + 5000)
            file.write(random.Random(number).randbytes(island))
        file.truncate(size)
    return path


def define_tree(host, kind, pattern):
    source = {"Type": kind, "Path": "/media", "MatchPattern": pattern}
    host.define("tree", source=source, target={"Type": "directory", "Path": "/srv", "MatchPattern": "t_@v"})


def downloads_in(result):
    return [step for step in steps(result) if step.startswith("acquire")]


def test_the_form_of_a_stored_digest(tmp_path):
    """A host keeps it from one release to the next."""
    (tmp_path / "file").write_bytes(bytes(256 * 1024 + 4096) + b"x" + bytes(8200) + b"y")
    runs = struct.pack("<II", 4096, 8192) + b"x".ljust(4096, b"\0")
    runs += struct.pack("<II", 12288, 16384) + (bytes(9) + b"y").ljust(4096, b"\0")
    expected = sha256(struct.pack("<Q", 1) + hashlib.sha256(runs).digest() + struct.pack("<Q", 274442))
    assert sparse_digest(str(tmp_path / "file"), 0, MIB) == f"sparse:{expected}"


@pytest.mark.parametrize("seed", range(10))
def test_a_digest_depends_on_the_bytes_alone(tmp_path, seed):
    chance = random.Random(seed)
    path = write_islands(tmp_path / "holes", chance.randrange(MIB, 2 * MIB), 3, chance.choice([1, 9000, 300_000]))
    data, digest = path.read_bytes(), SparseDigest()
    cuts = sorted({0, len(data), *(chance.randrange(len(data)) for _ in range(seed))})
    for start, end in zip(cuts, cuts[1:]):
        digest.add(start, data[start:end])
    expected = digest.finish(len(data))
    assert has_digest(str(path), 0, len(data), expected)

    at = chance.randrange(len(data))
    moved = bytes(256 * 1024) + data[: -256 * 1024]
    for other in (data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :], data[:-1], moved, data[4096:] + bytes(4096)):
        path.write_bytes(other)
        assert not has_digest(str(path), 0, len(data), expected)


@pytest.mark.parametrize("kind", ["regular-file", "gzip", "directory"])
def test_holes_stay_holes(host, kind):
    source = write_islands(host.path("/media/t_2/file" if kind == "directory" else "/media/t_2"), 30 * MIB, 30, 30_000)
    content, room = source.read_bytes(), source.stat().st_blocks
    if kind == "directory":
        define_tree(host, kind, "t_@v")
    else:
        place = {"Type": "regular-file", "MatchPattern": "t_@v"}
        host.define("file", source={**place, "Path": "/media"}, target={**place, "Path": "/srv"})
    if kind == "gzip":
        source.write_bytes(COMPRESSORS[".gz"](content))
    update(host, state="staged")
    assert downloads_in(update(host)) == []
    copy = host.path("/srv") / source.relative_to(host.path("/media"))
    assert copy.read_bytes() == content and copy.stat().st_blocks <= room * 1.1


@pytest.mark.parametrize("size", [0, 1, 16 << 10, (16 << 10) + 1])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_staged_tree_verifies_until_a_small_file_changes(host, tmp_path, size, is_sparse):
    with open(tmp_path / "file", "wb") as file:
        file.write(noise(size)[: 1 if is_sparse else size])
        file.truncate(size)
    host.path("/media").mkdir()
    run("tar", "--sparse", "-cf", host.path("/media/t_2.tar"), "-C", tmp_path, "file")
    define_tree(host, "tar", "t_@v.tar")
    update(host, state="staged")
    assert downloads_in(update(host, check_mode=True)) == []
    with open(next(host.path("/srv").glob(".*t_2/file")), "r+b") as file:
        os.pwrite(file.fileno(), b"xy", max(0, size - 2))
    assert len(downloads_in(update(host))) == 1
    assert host.path("/srv/t_2/file").read_bytes() == (tmp_path / "file").read_bytes()


def test_a_hole_of_a_tebibyte_is_never_read(host, tmp_path):
    write_islands(tmp_path / "huge", 1 << 40, 2, 10)
    host.path("/media").mkdir()
    run("tar", "--sparse", "-czf", host.path("/media/t_2.tar.gz"), "-C", tmp_path, "huge")
    define_tree(host, "tar", "t_@v.tar.gz")
    capped = {"root": host.root, "prefix": ("prlimit", "--cpu=10")}
    run_module("sysupdate_transfer", state="staged", **capped)
    assert downloads_in(run_module("sysupdate_transfer", **capped)) == []
    assert host.path("/srv/t_2/huge").stat().st_size == 1 << 40


@pytest.mark.parametrize("is_changed", [False, True])
@pytest.mark.parametrize("is_of_1_1_0", [False, True])
def test_a_stage_verifies_whichever_release_made_it(host, repository, tmp_path, is_of_1_1_0, is_changed):
    image = noise(300_000) + bytes(600_000)
    host.disk.create([("os_1", GENERIC, 1), ("_empty", GENERIC, 1)])
    repository.publish({"os_2.xz": image, "a_2.zst": image})
    define_slots(host, repository.url, source="os_@v.xz")
    define_file(host, repository.url, source="a_@v.zst")
    (tmp_path / "file").write_bytes(image)
    host.path("/media").mkdir()
    run("tar", "-cf", host.path("/media/t_2.tar"), "-C", tmp_path, "file")
    define_tree(host, "tar", "t_@v.tar")
    update(host, state="staged")
    [tree], [file] = (list(host.path("/srv").glob(f".*{name}")) for name in ("t_2", "a_2.raw"))

    if is_of_1_1_0:
        top, inner = (
            (name, *(getattr((tree / name).stat(), f"st_{key}") for key in ("mode", "uid", "gid")), "")
            for name in ("", "file")
        )
        for path in host.path("/var/lib/imagefleet").glob("*.json"):
            record = json.loads(path.read_text())
            for entry in record.get("slots") or record["written"].values():
                del entry["digest"]
                is_tree = "source" in entry and not entry["source"][0]
                entry["sha256"] = sha256(f"{top}{inner}".encode() + image if is_tree else image)
            path.write_text(json.dumps({**record, "format": 1}))
    if is_changed:
        for path, offset in ((tree / "file", 0), (file, 0), (host.disk.path, host.disk.partitions()[1]["start"] * 512)):
            with open(path, "r+b") as opened:
                os.pwrite(opened.fileno(), b"x", offset + 800_000)

    assert len(downloads_in(update(host))) == (3 if is_changed else 0)
    assert host.disk.read("os_2", len(image)) == image
    assert host.path("/srv/a_2.raw").read_bytes() == host.path("/srv/t_2/file").read_bytes() == image


def test_huge_attributes_of_directories_are_refused(host):
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w:gz", compresslevel=1) as tar:
        for number in range(40):
            member = tarfile.TarInfo(f"d{number}")
            member.type, member.pax_headers = tarfile.DIRTYPE, {"SCHILY.xattr.user.big": "x" * MIB}
            tar.addfile(member)
    host.write("/media/t_2.tar.gz", output.getvalue())
    define_tree(host, "tar", "t_@v.tar.gz")
    assert "attributes of its directories" in refused(host, "limit_exceeded")


@pytest.mark.parametrize("attribute", ["system.posix_acl_access", "security.capability", "user.note"])
@pytest.mark.parametrize("kind", [tarfile.REGTYPE, tarfile.DIRTYPE])
def test_only_a_harmless_attribute_may_be_lost(host, mount, attribute, kind):
    # Version 2 of each form. The capability is CAP_NET_RAW, and the list gives the user 7 all rights.
    entries = ((1, 7, 0), (2, 7, 7), (4, 0, 0), (16, 7, 0), (32, 0, 0))
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    value = struct.pack("<5I", 2 << 24, 1 << 13, 0, 0, 0) if attribute == "security.capability" else acl
    with tarfile.open(fileobj=(output := io.BytesIO()), mode="w") as tar:
        member = tarfile.TarInfo("tool")
        member.type, member.pax_headers = kind, {f"SCHILY.xattr.{attribute}": value.decode()}
        tar.addfile(member)
    host.write("/media/t_2.tar", output.getvalue())
    define_tree(host, "tar", "t_@v.tar")
    mount("-t", "ramfs", "ramfs", host.path("/srv"))
    if attribute == "user.note":
        assert "cannot store the attributes user.note" in update(host)["warnings"][0]
    else:
        assert f"cannot store the attribute {attribute} of tool" in refused(host, "io_error")


@pytest.mark.parametrize("most", [0, 1, 2])
def test_a_host_that_is_short_of_threads(host, monkeypatch, most):
    image = noise(2 * MIB)
    host.write("/media/a_2", run("xz", "-0", "-T2", "--block-size=300k", input=image, text=False).stdout)
    place = {"Type": "regular-file", "MatchPattern": "a_@v"}
    host.define("file", source={**place, "Path": "/media"}, target={**place, "Path": "/srv"})
    start, allowed = threading.Thread.start, iter(range(most))

    def start_if_allowed(thread):
        if next(allowed, None) is None:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", start_if_allowed)
    if most == 2:
        update(host)
        assert host.path("/srv/a_2").read_bytes() == image
    else:
        assert "no thread can be started" in refused(host, "limit_exceeded")


def test_xz_is_installed_under_a_limit_on_address_space(host):
    image = noise(MIB) * 8
    host.write("/media/a_2", run("xz", "-0", "-T2", "--block-size=1M", input=image, text=False).stdout)
    place = {"Type": "regular-file", "MatchPattern": "a_@v"}
    host.define("file", source={**place, "Path": "/media"}, target={**place, "Path": "/srv"})
    run_module("sysupdate_transfer", root=host.root, max_threads=8, prefix=("prlimit", f"--as={256 * MIB}"))
    assert host.path("/srv/a_2").read_bytes() == image


def test_side_files_are_the_same_where_their_threads_cannot_start(tmp_path, signer, monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("can't start new thread")

    usual, short = (Site(tmp_path / name, signer).add("os_2.raw", content=noise(3 * MIB)) for name in "ab")
    usual.publish(delta=True)
    monkeypatch.setattr(ThreadPoolExecutor, "submit", refuse)
    short.publish(delta=True)
    hashes = [{name: one for name, one in site.manifest().items() if is_side_file(name)} for site in (usual, short)]
    assert hashes[0] == hashes[1] and len(hashes[0]) == 2
