import contextlib
import io
import tarfile
import tempfile
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.tar_reader import read_tar
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.tree_writer import TreeWriter

names = st.lists(st.sampled_from(["a", "b", "..", ".", "", "outside"]), min_size=1, max_size=3).map("/".join)
kinds = st.sampled_from([tarfile.REGTYPE, tarfile.DIRTYPE, tarfile.SYMTYPE, tarfile.SYMTYPE, tarfile.LNKTYPE])
pax_keys = st.sampled_from(
    ["mtime", "size", "uid", "path", "linkpath", "GNU.sparse.map", "GNU.sparse.size", "SCHILY.xattr."]
)
pax_values = st.sampled_from(["", "nan", "inf", "-1", "1e999999999", "9" * 30, "a\0b", "1,2", "0.5"])
many = settings(max_examples=settings().max_examples * 3)


def pack(members):
    data = b""
    for name, kind, link, headers in members:
        member = tarfile.TarInfo(name)
        member.type, member.linkname, member.pax_headers, member.mode = kind, link, headers, 0o755
        data += member.tobuf(tarfile.PAX_FORMAT)
    return data + bytes(1024)


@many
@given(
    st.lists(st.tuples(names, kinds, names, st.dictionaries(pax_keys, pax_values, max_size=2)), max_size=3), st.binary()
)
def test_no_archive_raises_another_error(members, noise):
    for data in (pack(members), noise + pack(members)):
        with contextlib.suppress(FleetError):
            for entry in read_tar(io.BytesIO(data), "archive"):
                assert 0 <= entry.uid < 1 << 32
                next(iter(entry.content), None)


@many
@given(st.lists(st.tuples(names, kinds, names, st.just({})), max_size=6))
def test_no_archive_changes_anything_beside_its_target(members):
    with tempfile.TemporaryDirectory() as directory:
        # Deep enough that no name or link made here reaches past the scratch directory.
        parent = Path(directory, *"d" * 20)
        (parent / "top").mkdir(parents=True)
        (parent / "outside").write_text("untouched")
        members = [(name, kind, f"{parent}{link}" if link[:1] == "/" else link, {}) for name, kind, link, _ in members]

        def around():
            paths = (path for path in Path(directory).rglob("*") if not path.is_relative_to(parent / "top"))
            return {path: (path.lstat().st_ctime_ns, path.lstat().st_nlink) for path in paths}

        before = around()
        with contextlib.suppress(FleetError, OSError):
            writer = TreeWriter(str(parent / "top"), "archive", print)
            for entry in read_tar(io.BytesIO(pack(members)), "archive"):
                writer.add(entry)
            writer.finish()
        assert around() == before
