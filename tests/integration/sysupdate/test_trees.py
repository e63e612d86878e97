"""Archives and directories as sources, directories and subvolumes as targets."""

import io
import os
import stat
import tarfile

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._system.files import tree_writer
from support.engine import refused, steps, update
from support.tools import require, require_root, run


def define(host, kind, path, pattern="t_@v.tar", **target):
    source = {"Type": kind, "Path": path, "MatchPattern": pattern}
    host.define("tree", source=source, target={"Path": "/srv", "MatchPattern": "t_@v", **target})


def archive(*members):
    """Each member is a name and then content, or a type and a link's destination."""
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w") as tar:
        for name, *rest in members:
            member = tarfile.TarInfo(name)
            if len(rest) == 2:
                member.type, member.linkname = rest
            else:
                member.size, member.mode = len(rest[0]), 0o4755
            tar.addfile(member, io.BytesIO(rest[0]))
    return output.getvalue()


def listing(top):
    found = {}
    for path in (top, *top.rglob("*")):
        status = path.lstat()
        found[path.relative_to(top)] = (
            (status.st_mode, status.st_uid, status.st_gid, status.st_mtime_ns, status.st_rdev),
            None if stat.S_ISDIR(status.st_mode) else status.st_nlink,
            os.readlink(path) if path.is_symlink() else path.read_bytes() if path.is_file() else None,
            {name: os.getxattr(path, name) for name in ([] if path.is_symlink() else os.listxattr(path))},
        )
    return found


@pytest.fixture
def os_tree(host):
    require_root()
    top = host.path("/media/t_2")
    program = host.write("/media/t_2/usr/bin/ping", "program")
    host.write("/media/t_2/usr/lib/os-release", "ID=inner\n")
    host.write("/media/t_2/home/caf\udce9/" + "long" * 40, "odd names")
    os.chown(program, 12, 34)
    program.chmod(0o6755)
    os.setxattr(program, "user.note", b"\xff\x00binary")
    os.setxattr(program, "security.capability", bytes.fromhex("0100000200200000000000000000000000000000"))
    os.link(program, top / "usr/bin/ping6")
    (top / "bin").symlink_to("/usr/bin")
    os.lchown(top / "bin", 5, 6)
    os.mkfifo(top / "pipe")
    os.mknod(top / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
    (top / "usr").chmod(0o555)
    os.utime(top, ns=(10**18, 10**18))
    return top


@pytest.fixture
def btrfs(tmp_path, host, mount):
    require("mkfs.btrfs")
    run("truncate", "--size=120M", tmp_path / "btrfs.img")
    run("mkfs.btrfs", "--quiet", tmp_path / "btrfs.img")
    return mount("-o", "loop", tmp_path / "btrfs.img", host.path("/srv"))


@pytest.mark.usefixtures("btrfs")
@pytest.mark.parametrize("target", ["directory", "subvolume"])
@pytest.mark.parametrize("source", ["url-tar", "tar", "directory", "subvolume"])
def test_every_pairing_keeps_the_whole_tree(host, repository, os_tree, source, target):
    if source.endswith("tar"):
        options = ("--format=pax", "--xattrs", "--xattrs-include=*", "--numeric-owner")
        run("tar", *options, "-czf", host.path("/media/t_2.tar"), "-C", os_tree, ".")
        repository.publish({"t_2.tar": host.path("/media/t_2.tar").read_bytes()})
    pattern = "t_@v.tar" if source.endswith("tar") else "t_@v"
    define(host, source, repository.url if source == "url-tar" else "/media", pattern, Type=target)
    update(host)
    assert listing(host.path("/srv/t_2")) == listing(os_tree)
    is_subvolume = run("btrfs", "subvolume", "show", host.path("/srv/t_2"), check=False).returncode == 0
    assert is_subvolume == (target == "subvolume")


@pytest.mark.usefixtures("btrfs")
@pytest.mark.parametrize("target", ["directory", "subvolume"])
def test_a_read_only_tree_is_sealed_and_can_still_be_evicted(host, target):
    define(host, "tar", "/media", Type=target, ReadOnly="yes", InstancesMax=2)
    for version in "234":
        host.write(f"/media/t_{version}.tar", archive(("deep/file", b"content")))
        if version == "4":
            update(host, state="staged")
        update(host)
        with pytest.raises(OSError, match=r"Read-only|not permitted"):
            host.write(f"/srv/t_{version}/new")
    assert host.names("/srv") == ["t_3", "t_4"]
    unseal = ("chattr", "-i") if target == "directory" else ("btrfs", "property", "set", "-ts")
    run(*unseal, host.path("/srv/t_4"), *(("ro", "false") if target == "subvolume" else ()))
    assert steps(update(host)) == ["seal t_4"]


def test_a_lone_os_tree_is_hoisted_and_another_directory_is_not(host):
    define(host, "tar", "/media")
    host.write("/media/t_2.tar", archive(("usr/usr/lib/os-release", b"ID=inner\n"), ("usr/etc/motd", b"hello")))
    update(host)
    host.write("/media/t_3.tar", archive(("usr/lib/os-release", b"ID=inner\n")))
    update(host)
    assert (host.names("/srv/t_2"), host.names("/srv/t_3/usr")) == (["etc", "usr"], ["lib"])


@pytest.mark.parametrize(
    "members",
    [
        [("../../../outside/file", b"x")],
        [("link", tarfile.SYMTYPE, "OUTSIDE"), ("link/file", b"x")],
        [("link", tarfile.SYMTYPE, "../../../outside"), ("link/new/file", b"x")],
        [("hard", tarfile.LNKTYPE, "../../../outside/secret")],
        [("hard", tarfile.LNKTYPE, "OUTSIDE/secret")],
        [("link", tarfile.SYMTYPE, "OUTSIDE"), ("hard", tarfile.LNKTYPE, "link/secret")],
        [("dir", tarfile.DIRTYPE, ""), ("dir", tarfile.SYMTYPE, "OUTSIDE")],
        [(".", tarfile.SYMTYPE, "OUTSIDE")],
    ],
)
def test_no_member_leads_outside(tmp_path, host, members):
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "secret").write_text("secret")
    before = listing(outside)
    members = [
        [word.replace("OUTSIDE", str(outside)) if isinstance(word, str) else word for word in m] for m in members
    ]
    host.write("/media/t_2.tar", archive(*members))
    define(host, "tar", "/media")
    refused(host, "invalid_archive")
    assert listing(outside) == before


def test_members_may_replace_a_link_pass_through_one_inside_or_start_with_a_slash(tmp_path, host):
    (tmp_path / "secret").write_text("secret")
    links = [("file", tarfile.SYMTYPE, str(tmp_path / "secret")), ("lib", tarfile.SYMTYPE, "usr/lib")]
    host.write("/media/t_2.tar", archive(*links, ("file", b"new"), ("/usr/lib/a", b"a"), ("lib/b", b"b")))
    define(host, "tar", "/media")
    update(host)
    assert (tmp_path / "secret").read_text() == "secret" and host.path("/srv/t_2/file").read_text() == "new"
    assert host.names("/srv/t_2/usr/lib") == ["a", "b"]


@pytest.mark.parametrize("length", [0, 100, 600, 1024, 1100])
def test_a_truncated_archive_is_refused(host, length):
    host.write("/media/t_2.tar", archive(("one", b"1" * 500), ("two", b"2"))[:length])
    define(host, "tar", "/media")
    refused(host, "invalid_archive")


def test_an_endless_header_is_refused(host):
    header = tarfile.TarInfo("././@LongLink")
    header.type, header.size = tarfile.GNUTYPE_LONGNAME, 1 << 32
    with open(host.write("/media/t_2.tar", header.tobuf()), "r+b") as file:
        file.truncate(40 << 20)
    define(host, "tar", "/media")
    assert "larger than the limit" in refused(host, "invalid_archive")


def test_an_unverified_tree_is_closed_to_other_users(host, repository, monkeypatch):
    repository.publish(
        {"t_2.tar": archive((".", tarfile.DIRTYPE, ""), ("setuid", b"program"), ("last", bytes(20 << 20) + b"good"))}
    )
    (repository.path / "t_2.tar").write_bytes((repository.path / "t_2.tar").read_bytes().replace(b"good", b"evil"))
    define(host, "url-tar", repository.url, Mode="0755")
    modes = []
    add = tree_writer.TreeWriter.add

    def watch(writer, entry):
        add(writer, entry)
        modes.extend(path.stat().st_mode & 0o777 for path in host.path("/srv").iterdir())

    monkeypatch.setattr(tree_writer.TreeWriter, "add", watch)
    refused(host, "checksum_mismatch")
    assert len(modes) >= 2 and set(modes) == {0o700}


def test_a_tree_with_a_mount_in_it_is_not_removed(host, mount):
    define(host, "tar", "/media")
    host.write("/srv/t_2/file")
    mount("-t", "tmpfs", "tmpfs", host.path("/srv/t_2/home"))
    assert "t_2/home is mounted" in refused(host, "version_protected", state="absent", version="2")


def test_a_tree_that_outgrows_the_free_space_leaves_nothing(host, mount):
    mount("-t", "tmpfs", "-o", "size=1M", "tmpfs", host.path("/srv"))
    host.write("/media/t_2.tar", archive(("big", bytes(2 << 20))))
    define(host, "tar", "/media")
    assert "1048576 bytes" in refused(host, "no_space")
