import json
import struct
import tempfile
import zlib
from dataclasses import replace
from pathlib import Path
from uuid import UUID

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.disk.gpt import parse_table, table_writes
from ansible_collections.imagefleet.linux.plugins.module_utils._system.disk.table import read_table, rewrite_table
from support.tools import require, run

SIZE = 400 * 512
labels = st.text("abcXYZ019_-. äß日", min_size=1, max_size=36).filter(lambda label: label == label.strip())
uuids = st.integers(1, (1 << 128) - 1).map(lambda number: UUID(int=number))
entries = st.tuples(labels, uuids, uuids, st.sets(st.integers(48, 63)))


def create(path, script):
    require("sfdisk", "sgdisk")
    path.write_bytes(bytes(SIZE))
    run("sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", path, input=f"label: gpt\ngrain: 512\n{script}")
    return path


def as_sfdisk_reads(path):
    report = run("sfdisk", "--json", path, env={"LC_ALL": "C.UTF-8", "PATH": "/usr/sbin:/sbin"})
    assert not report.stderr
    found = []
    for one in json.loads(report.stdout)["partitiontable"]["partitions"]:
        flags = sum(1 << int(bit) for bit in one.get("attrs", "").removeprefix("GUID:").split(",") if bit)
        found.append((one["start"] * 512, one["size"] * 512, one["name"], UUID(one["type"]), UUID(one["uuid"]), flags))
    return found


def as_tuples(partitions):
    return [(one.offset, one.size, one.label, one.type, one.uuid, one.flags) for one in partitions]


def parse(data):
    return parse_table(lambda offset, size: bytes(data[offset : offset + size]), len(data), "disk")


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    return create(
        tmp_path_factory.mktemp("gpt") / "disk", "first-lba: 34\nsize=50, name=a\nsize=50, name=b\n"
    ).read_bytes()


@settings(max_examples=settings().max_examples // 4)
@given(
    st.lists(st.tuples(entries, st.integers(1, 40)), min_size=1, max_size=5), entries, st.sampled_from([8, 128, 256])
)
def test_sfdisk_and_we_read_each_others_tables(partitions, new, length):
    script = f"table-length: {length}\nfirst-lba: 70\n"
    for (label, kind, uuid, bits), size in partitions:
        attributes = f', attrs="GUID:{",".join(map(str, bits))}"' if bits else ""
        script += f'size={size}, type={kind}, uuid={uuid}, name="{label}"{attributes}\n'
    with tempfile.TemporaryDirectory() as directory:
        path = create(Path(directory, "disk"), script)
        before = path.read_bytes()
        *others, last = read_table(str(path)).partitions
        assert as_tuples([*others, last]) == as_sfdisk_reads(path)

        changed = replace(last, label=new[0], type=new[1], uuid=new[2], flags=sum(1 << bit for bit in new[3]))
        rewrite_table(str(path), [(last, changed)], lock_timeout=0)
        assert as_sfdisk_reads(path) == as_tuples([*others, changed])
        rewrite_table(str(path), [(changed, last)], lock_timeout=0)
        assert path.read_bytes() == before


def with_valid_checksums(data):
    entries_crc = zlib.crc32(data[1024 : 1024 + 128 * 128])
    data[512 + 88 : 512 + 92] = struct.pack("<I", entries_crc)
    data[512 + 16 : 512 + 20] = bytes(4)
    data[512 + 16 : 512 + 20] = struct.pack("<I", zlib.crc32(data[512 : 512 + 92]))
    return data


@settings(max_examples=settings().max_examples * 5)
@given(
    st.lists(st.tuples(st.integers(512, 604) | st.integers(1024, 1280), st.integers(0, 255)), max_size=4), st.booleans()
)
def test_no_table_raises_another_error_or_makes_us_write_into_a_partition(image, changes, keep_backup):
    data = bytearray(image if keep_backup else image[:-512] + bytes(512))
    for position, value in changes:
        data[position] = value
    try:
        table = parse(with_valid_checksums(data))
    except FleetError:
        return
    for offset, written in (write for copy in table_writes(table) for write in copy):
        assert 512 <= offset <= SIZE - len(written)
        for partition in table.partitions:
            assert offset + len(written) <= partition.offset or partition.offset + partition.size <= offset


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: data[:510] + bytes(2) + data[512:], "no GUID partition table"),
        (lambda data: data[:512] + bytes(SIZE - 512), "both copies"),
        (lambda data: data[: SIZE // 2], "smaller than"),
        (lambda data: with_valid_checksums(data[:1184] + struct.pack("<Q", 60) + data[1192:]), "overlaps"),
        (lambda data: b"", "no GUID partition table"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused(image, damage, words):
    with pytest.raises(FleetError, match=words):
        parse(damage(bytearray(image)))


def test_entries_that_were_moved_for_firmware_are_repaired_where_they_were(tmp_path):
    path = create(tmp_path / "disk", "first-lba: 34\nstart=200, size=50, name=a\n")
    run("sgdisk", "--move-main-table=100", path)
    with open(path, "r+b") as disk:
        disk.seek(1024)
        disk.write(b"firmware" * 2048)
    before = path.read_bytes()
    path.write_bytes(before[:512] + bytes(512) + before[1024:])
    rewrite_table(str(path), [], lock_timeout=0)
    assert path.read_bytes() == before


def test_an_entry_that_another_program_changed_is_not_overwritten(tmp_path):
    path = create(tmp_path / "disk", "first-lba: 34\nsize=50, name=_empty\n")
    [slot] = read_table(str(path)).partitions
    run("sfdisk", "--part-label", path, 1, "taken")
    with pytest.raises(FleetError, match="changed by another program"):
        rewrite_table(str(path), [(slot, replace(slot, label="ours"))], lock_timeout=0)
