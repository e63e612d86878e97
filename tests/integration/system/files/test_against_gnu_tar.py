"""GNU tar judges what seeded random archives unpack to. TAR_SEEDS=50 tries that many trees for each way to pack."""

import io
import os
import random
import stat
import subprocess
import tarfile

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._system.files import tar_reader
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.tree_writer import TreeWriter
from support.downloads import MIB, refusal
from support.tools import require, require_root, run

SEEDS = range(int(os.environ.get("TAR_SEEDS", "1")))
# The options of systemd 257, and one that keeps a directory's time from depending on the order of the members.
JUDGE = ("tar", "--numeric-owner", "--xattrs", "--xattrs-include=*", "--delay-directory-restore", "-pxf")
XATTRS = "--xattrs --xattrs-include='*'"
PACKERS = [
    *(f"tar --format={form} -cf $0 ." for form in ("v7", "ustar", "oldgnu", "gnu", "pax")),
    *(f"tar --format={form} --sparse -cf $0 ." for form in ("oldgnu", "gnu", "pax")),
    *(f"tar --format=pax --sparse-version={version} {XATTRS} -Scf $0 ." for version in ("0.0", "0.1", "1.0")),
    "tar --hole-detection=raw -Scf $0 .",
    f"tar --acls --selinux {XATTRS} -cf $0 .",
    "find . -print0 | tar --null -cf $0 -T -",
    "find . -depth -print0 | tar --format=pax --null --no-recursion -Scf $0 -T -",
    "find . ! -type d -print0 | tar --null -cf $0 -T -",
    "tar --label=volume --blocking-factor=1 --sort=name -cf $0 .",
    "tar --format=pax --label=volume --pax-option=uid=77,comment=all,delete=atime -cf $0 .",
    "tar --listed-incremental=$0.state -Scf $0 .",
    "tar --format=pax --incremental -cf $0 .",
    "tar --hard-dereference --owner=0 --group=0 --mtime=@1 --transform=s,^.,top,S -cf $0 .",
    'tar -cf $0 "$PWD"',
    "tar -cf $0 . && rmdir empty && echo file > empty && rm plain && mkdir plain && tar -rf $0 .",
    "tar -cf $0 . && tar -Scf $0.more . && tar -Af $0 $0.more",
    *(f"bsdtar --format={form} -cf $0 ." for form in ("v7", "ustar", "gnutar", "pax", "paxr")),
    "find . -print0 | bsdtar --null -cf $0 -T -",
]
NAMES = ["a", "café.db", "caf\udce9", "two words", "-dash", "new\nline", "back\\slash", "x=y%3D"]
NAMES += ["日本語" * 12, "n" * 99]
TIMES = [0, 1_700_000_000_123_456_789, 1_500_000_000 * 10**9, -86_400 * 10**9, 9_000_000_000 * 10**9]
OWNERS = [0, 0, 1000, 65534, 2_097_152, 4_000_000_000]


def grow_tree(top, chance):
    directories, others = [top, top / "empty"], [top / "plain"]
    directories.pop().mkdir(parents=True)
    others[0].write_text("plain")
    for number in range(40):
        path = chance.choice(directories[-3:] + directories) / f"{number}{chance.choice(NAMES)}"
        kind = chance.choice(["directory", "file", "sparse"] * 2 + ["symlink", "hard link", "fifo", "device"])
        if kind == "directory":
            path.mkdir()
        elif kind == "file":
            path.write_bytes(chance.randbytes(chance.choice([0, 1, 511, 512, 513, 70_000])))
        elif kind == "sparse":
            write_sparse(path, chance)
        elif kind == "symlink":
            path.symlink_to(chance.choice(["/usr/bin", "../up", "plain", "far/" * 40, *NAMES]))
        elif kind == "hard link":
            os.link(chance.choice(others), path, follow_symlinks=False)
        elif kind == "fifo":
            os.mkfifo(path)
        else:
            os.mknod(path, chance.choice([stat.S_IFCHR, stat.S_IFBLK]), os.makedev(4000, chance.choice([3, 70_000])))
        (directories if kind == "directory" else others).append(path)
    for path in (*others, *directories):
        os.lchown(path, chance.choice(OWNERS), chance.choice(OWNERS))
        if not path.is_symlink():
            path.chmod(chance.choice([0o644, 0o755, 0o6755, 0o1777, 0o400, 0]))
            if (path.is_file() or path.is_dir()) and chance.random() < 0.3:
                os.setxattr(path, f"user.{chance.choice(NAMES[:8])}", chance.choice([b"", b"a=\n", b"\xff\0binary"]))
        os.utime(path, ns=(0, chance.choice(TIMES)), follow_symlinks=False)


def write_sparse(path, chance):
    with open(path, "wb") as file:
        file.seek(chance.choice([0, 8192]))
        for _ in range(chance.choice([0, 1, 1, 2, 4, 5, 26, 60])):
            file.write(chance.randbytes(chance.choice([1, 4096, 5000])))
            file.seek(8192, os.SEEK_CUR)
        file.write(chance.choice([b"", b"end"]))
        file.truncate()


def listing(top, started):
    found = {}
    for path in (top, *top.rglob("*")):
        status = path.lstat()
        is_file = stat.S_ISREG(status.st_mode)
        # A directory that the archive does not list has the time of the run.
        time = "now" if abs(status.st_mtime - started) < 3600 else status.st_mtime_ns
        found[str(path.relative_to(top))] = (
            (status.st_mode, status.st_uid, status.st_gid, time, status.st_rdev, status.st_nlink),
            os.readlink(path) if path.is_symlink() else (hash(path.read_bytes()), holes(path)) if is_file else None,
            {
                name: os.getxattr(path, name, follow_symlinks=False)
                for name in os.listxattr(path, follow_symlinks=False)
            },
        )
    return found


def holes(path):
    with open(path, "rb") as file:
        return {os.lseek(file.fileno(), at, os.SEEK_HOLE) for at in range(0, path.stat().st_size, 4096)}


def unpack(stream, top):
    top.mkdir()
    writer = TreeWriter(str(top), "archive", pytest.fail)
    for entry in tar_reader.read_tar(stream, "archive"):
        writer.add(entry)
    writer.finish()


def compare(tmp_path, packer):
    """Returns our tree. An old format leaves out what it cannot hold, so the packer may complain."""
    archive, ours, theirs = (tmp_path / name for name in ("archive.tar", "ours", "theirs"))
    subprocess.run(["sh", "-c", packer, archive], cwd=tmp_path / "source", capture_output=True, check=False)
    theirs.mkdir()
    run(*JUDGE, archive, "-C", theirs, text=False, umask=0o022)
    with open(archive, "rb") as stream:
        unpack(stream, ours)
    started = archive.stat().st_mtime
    assert listing(ours, started) == listing(theirs, started)
    return ours


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("packer", PACKERS)
def test_the_tree_is_that_of_gnu_tar(tmp_path, packer, seed):
    require_root()
    require("tar", "bsdtar")
    grow_tree(tmp_path / "source", random.Random(f"{packer} {seed}"))
    compare(tmp_path, packer)


@pytest.mark.parametrize("form", ["gnu", "pax"])
def test_a_hole_stays_one_under_any_name(tmp_path, form):
    (tmp_path / "source").mkdir()
    with open(tmp_path / "source" / "café.db", "wb") as file:
        file.seek(30 * MIB)
        file.write(b"end")
    status = (compare(tmp_path, f"tar --format={form} --sparse -cf $0 .") / "café.db").stat()
    assert status.st_size == 30 * MIB + 3 and status.st_blocks * 512 < MIB


def member(name, kind=tarfile.REGTYPE):
    header = tarfile.TarInfo(name)
    header.type, header.mode = kind, 0o755
    return header.tobuf()


def test_the_limit_of_depth(tmp_path):
    unpack(io.BytesIO(member("d/" * 256, tarfile.DIRTYPE) + member("d/" * 256 + "file") + bytes(1024)), tmp_path / "a")
    assert (tmp_path / "a" / ("d/" * 256 + "file")).is_file()
    for top, deeper in (("b", member("d/" * 257 + "file")), ("c", member("d/" * 257, tarfile.DIRTYPE))):
        assert "256" in refusal("limit_exceeded", unpack, io.BytesIO(deeper + bytes(1024)), tmp_path / top)


def test_the_limit_of_members(tmp_path, monkeypatch):
    """The real limit takes a minute or two, and so is tried only with TAR_SEEDS."""
    assert tar_reader.MAX_MEMBERS == 2_000_000
    if "TAR_SEEDS" not in os.environ:
        monkeypatch.setattr(tar_reader, "MAX_MEMBERS", 100)
    limit = tar_reader.MAX_MEMBERS
    with open(tmp_path / "archive.tar", "w+b") as archive:
        archive.writelines([*[member("file")] * (limit + 1), bytes(1024)])
        archive.seek(512)
        assert sum(1 for _ in tar_reader.read_tar(archive, "archive")) == limit
        archive.seek(0)
        assert f"{limit} members" in refusal("limit_exceeded", all, tar_reader.read_tar(archive, "archive"))
    (tmp_path / "archive.tar").unlink()
