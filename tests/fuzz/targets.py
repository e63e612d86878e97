"""For each parser: how to call it, sound inputs to start from, and how to put a checksum right after damage."""

import base64
import datetime
import io
import struct
import tarfile
import zlib
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats import delta_index, openpgp
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.boot import entries, grubenv, u_boot_env, uki
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.disk import gpt
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.manifest import parse_manifest
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.patterns import parse_pattern
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.releases import facts
from ansible_collections.imagefleet.linux.plugins.module_utils._system.files.tar_reader import read_tar
from ansible_collections.imagefleet.linux.plugins.module_utils._system.openpgp import validity
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.definitions import schema
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.definitions.parser import Reader
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.definitions.transfer import build_transfer

_DEMO = Path(__file__).resolve().parents[2] / "demo"
_SETTINGS = (*schema.TRANSFER_SETTINGS, *schema.VENDOR_FEATURE_SETTINGS, *schema.COMPONENT_SETTINGS)
_SECTOR, _SECTORS = 512, 12


@dataclass(frozen=True)
class Target:
    parse: Callable[[bytes], object]
    seeds: Callable[[], list[bytes]]
    words: Sequence[bytes] = ()
    repair: Callable[[bytearray], bytearray] = bytearray


def _text(data):
    return data.decode(errors="surrogateescape")


def _reader(data):
    return lambda offset, size: data[offset : offset + size]


def _definition(data):
    warnings = []
    values = Reader(_SETTINGS, str, warnings.append).read([("a.transfer", data)])
    if values.sections["Source"]:
        build_transfer("a.transfer", None, values, {"devel": True}, warnings.append)


def _definitions():
    return [path.read_bytes() for path in sorted(_DEMO.glob("sysupdate.d/*"))]


def _pattern(data):
    text, _, name = _text(data).partition("\n")
    pattern = parse_pattern(text)
    pattern.may_match_below(name)
    if fields := pattern.match(name):
        pattern.format(fields)


def _patterns():
    return [
        b"os_@v_@u+@l-@d.efi\nos_1.2~rc_" + b"a" * 32 + b"+3-0.efi",
        b"**/a@@@v_@f_@a_@g_@r_@t_@m_@s_@h\nx/a@7_ff_1_0_no_5_644_9_" + b"b" * 64,
        b"a_@v/b/c.raw\na_1/b/c.raw",
    ]


def _manifests():
    digest = b"ab" * 32
    plain = b"%s  a_1.raw\n%s *./b/c\n%s  BEST-BEFORE-2030-01-31\n" % (digest, digest, digest)
    return [plain, b"# note\r\nSHA256 (a_2.raw) = %s\r\n\\%s  a\\\\b" % (digest, digest), _text(plain).encode("utf-16")]


def _boot_entry(data):
    """A UKI, or else a file's name, cut to the most that a file system allows, and the lines of a type 1 entry."""
    if uki.parse_uki(_reader(data)) is None:
        name, _, content = data.partition(b"\n")
        if b"\0" not in content:
            assert entries.parse_loader_settings(entries.with_loader_setting(content, "default", "a"))["default"] == "a"
        entries.misreading(content)
        entries.parse_loader_settings(content)
        if parsed := entries.parse_entry_name(_text(name[:255])):
            assert str(parsed) == _text(name[:255]) and parsed.status and parsed.tries_done >= 0
            entries.BootEntry("", parsed).is_named_for("1.2")


def _boot_entries():
    sections = [(b".osrel", b"ID=a\n"), (b".cmdline", b"quiet"), (b".profile", b"ID=main"), (b".profile", b"ID=live")]
    image = struct.pack("<2s58xI4s2xH12xH2x", b"MZ", 64, b"PE\0\0", len(sections), 0)
    offset = len(image) + 40 * len(sections)
    for name, content in sections:
        image += struct.pack("<8sI4xII16x", name, len(content), len(content), offset)
        offset += len(content)
    entry = b"os-1.2+3-1.conf\ntitle 'A b'\n# note\nversion 1.2\nlinux /a/linux\noptions quiet\noptions rw\n"
    return [image + b"".join(content for name, content in sections), entry, b"os_1.2+03.efi\n"]


def _grubenv(data):
    """Whatever is accepted can be changed, and is sound after each sector."""
    data = data[:8192]
    before = grubenv.parse_grubenv(data, "grubenv")
    for value in ("os_22", None):
        block, after = bytearray(data), {name: one for name, one in before.items() if name != "saved_entry"}
        after |= {"saved_entry": value} if value else {}
        for offset, sector in grubenv.sector_writes(data, "saved_entry", value, "grubenv"):
            block[offset : offset + len(sector)] = sector
            assert len(block) == len(data) and _grub_variables(block) in (before, after)
        assert _grub_variables(block) == after


def _grub_variables(block):
    try:
        return grubenv.parse_grubenv(bytes(block), "grubenv")
    except FleetError as error:
        raise AssertionError("a write has damaged the block") from error


def _grubenvs():
    texts = (b"", b"# note\nsaved_entry=os_1\na=b\\\nc\\\\\n", b"a=%s\nsaved_entry=os_1\n####\nb=c\n" % (b"x" * 470))
    return [(grubenv.SIGNATURE + text).ljust(1024, b"#") for text in texts]


def _u_boot(data):
    """fw_env.config if it starts like one, and else two copies of an environment."""
    if data.startswith((b"/", b"#")):
        u_boot_env.parse_config(_text(data), "config")
    elif (size := len(data) // 2) >= 16:
        copies = [data[:size], data[size : 2 * size]]
        before = u_boot_env.copy_in_use(copies, "config")
        index, copies[index] = before.changed({"next_entry": "os_2", "a": None}, "config")
        after = u_boot_env.copy_in_use(copies, "config")
        expected = {name: value for name, value in before.variables.items() if name != "a"} | {"next_entry": "os_2"}
        assert len(copies[index]) == size and (after.index, after.variables) == (index, expected)


def _u_boots():
    copies = (b"crc.%ca=1\0next_entry=os_1\0b=\0\0" % serial for serial in (255, 0))
    environment = bytearray(b"".join(copy.ljust(64, b"\xff") for copy in copies))
    return [b"# copies\n/dev/mmcblk0 0x1000 4000\n/dev/mtd1 -010 0x4000 0x200 2\n", bytes(_repair_u_boot(environment))]


def _repair_u_boot(data):
    size = len(data) // 2
    for start in (0, size) if size >= 16 and not data.startswith((b"/", b"#")) else ():
        struct.pack_into("<I", data, start, zlib.crc32(data[start + 5 : start + size]))
    return data


def _gpt(data):
    table = gpt.parse_table(_reader(data), len(data), "disk")
    for partition in table.partitions[:1]:
        table = gpt.with_partition(table, partition)
    for offset, content in (write for copy in gpt.table_writes(table) for write in copy):
        assert _SECTOR <= offset <= len(data) - len(content), "a write lies outside the disk"
        assert all(offset + len(content) <= one.offset or offset >= one.offset + one.size for one in table.partitions)


def _disks():
    disk, last = bytearray(_SECTOR * _SECTORS), _SECTORS - 1
    disk[450], disk[510:512] = 0xEE, b"\x55\xaa"
    for own, other, table in ((1, last, 2), (last, 1, last - 1)):
        fields = (b"EFI PART", 1 << 16, 92, 0, 0, own, other, 3, last - 2, b"d" * 16, table, 4, 128, 0)
        struct.pack_into("<8sIIIIQQQQ16sQIII", disk, own * _SECTOR, *fields)
        for index in range(2):
            entry = (b"t" * 16, bytes([index]) * 16, 3 + 3 * index, 5 + 3 * index, 0, "os_1".encode("utf-16-le"))
            struct.pack_into("<16s16sQQQ72s", disk, table * _SECTOR + index * 128, *entry)
    return [bytes(_repair_gpt(disk))]


def _repair_gpt(disk):
    disk = disk[: _SECTOR * _SECTORS].ljust(_SECTOR * _SECTORS, b"\0")
    for start in (_SECTOR, len(disk) - _SECTOR):
        size, table, count, width = struct.unpack_from("<12xI56xQII", disk, start)
        struct.pack_into("<I", disk, start + 88, zlib.crc32(disk[table * _SECTOR :][: count * width]))
        struct.pack_into("<I", disk, start + 16, 0)
        struct.pack_into("<I", disk, start + 16, zlib.crc32(disk[start : start + size]))
    return disk


def _keyring(data):
    for signature in openpgp.read_signatures(data):
        validity.fault_of(signature)
    for signer in validity.signers_in(openpgp.Keyring({"keys": openpgp.merge_keys({"keys": data})})):
        signer.fault(())


def _keyrings():
    """Only the framing is ours, so the packets need no true keys. One names a revoker, who revokes the key."""
    revoker = b"r" * 20
    packets = [
        (6, b"\4" + bytes(range(50))),
        (2, b"\4\x1f\x16\x08\0\x18\x17\x0c\x80\x16" + revoker + b"\0\0ab"),
        (2, b"\4\x20\x16\x08\0\0\0\x0a\x09\x10" + revoker[-8:] + b"ab"),
        (13, b"release"),
        (14, b"\4" + bytes(range(40))),
    ]
    old = b"".join(bytes([0x80 | tag << 2, len(body)]) + body for tag, body in packets)
    new = b"".join(bytes([0xC0 | tag, len(body)]) + body for tag, body in packets)
    edge = b"-----%s PGP PUBLIC KEY BLOCK-----\n"
    armour = edge % b"BEGIN" + b"Comment: a\n\n" + base64.encodebytes(old) + b"=abcd\n" + edge % b"END"
    keybox = struct.pack(">IB3x4s20xIB3xII", 32, 1, b"KBXf", 16 + len(old), 2, 16, len(old)) + old
    return [old, new, armour, keybox]


def _indexes():
    digests = {"payload_sha256": "ab" * 32, "image_sha256": "cd" * 32}
    return [
        delta_index.format_index(image_size=4096 * len(lengths), lengths=array("H", lengths), hashes=hashes, **digests)
        for lengths, hashes in (([9, 0, 4096], b"h" * 16), ([0] * 50, b""), ([], b""))
    ]


def _archive(data):
    for entry in read_tar(io.BytesIO(data), "a.tar"):
        assert sum(map(len, entry.content)) <= len(data)


def _archives():
    def archive(form, *members):
        with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w", format=form) as file:
            for name, kind, content, records in members:
                member = tarfile.TarInfo(name)
                member.type, member.size, member.linkname, member.pax_headers = kind, len(content), "a", records
                file.addfile(member, io.BytesIO(content))
            return buffer.getvalue() + bytes(1024)

    lines = b"1\n4\n3\n".ljust(512, b"\0")
    return [
        archive(tarfile.USTAR_FORMAT, *(("a", bytes([kind]), b"", {}) for kind in b"01235")),
        archive(tarfile.GNU_FORMAT, ("a/" * 60 + "b", b"0", b"content", {}), ("c", b"S", b"", {})),
        archive(tarfile.PAX_FORMAT, ("a", b"0", b"abc", {"mtime": "1.5", "uid": "7", "SCHILY.xattr.user.a": "b"})),
        archive(tarfile.PAX_FORMAT, ("a", b"0", b"abc", {"GNU.sparse.size": "9", "GNU.sparse.map": "4,3"})),
        archive(tarfile.PAX_FORMAT, ("a", b"0", lines + b"abc", {"GNU.sparse.realsize": "9", "GNU.sparse.major": "1"})),
    ]


def _release_facts():
    recalls = {"2": facts.Recall(True, 3, {"a_2.raw": "ab" * 32, "b_2": None}), "1.1": facts.Recall(False, 2)}
    return [facts.format_facts(facts.Facts("a", 3, {"1": datetime.datetime(2030, 1, 31)}, recalls, ("1",)))]


def _repair_tar(data):
    for start in range(0, min(len(data) - 511, 1 << 14), 512):
        if data[start + 257 : start + 262] == b"ustar":
            data[start + 148 : start + 156] = b" " * 8
            data[start + 148 : start + 155] = b"%06o\0" % sum(data[start : start + 512])
    return data


TARGETS = {
    "definitions": Target(
        _definition,
        _definitions,
        [f"\n[{one.section}]\n{one.key}={value}".encode() for one in _SETTINGS for value in ("", "1", "%A\\x00")],
    ),
    "patterns": Target(_pattern, _patterns, [b"@%c" % letter for letter in b"vufagrtmsdlh@"] + [b"**/", b".."]),
    "manifest": Target(lambda data: parse_manifest(data, "SHA256SUMS"), _manifests, [b"./", b"../", b") = ", b" *"]),
    "boot-entries": Target(_boot_entry, _boot_entries, [b"+1", b"-1", b".efi", b".profile", b"\noptions a"]),
    "grubenv": Target(_grubenv, _grubenvs, [b"\\", b"\n", b"#", b"##\n", b"\nsaved_entry=a\n"]),
    "u-boot": Target(
        _u_boot, _u_boots, [b"\0", b"\0\0", b"a=", b"\0next_entry=", b" 0x", b"\n/a 0 20"], _repair_u_boot
    ),
    "gpt": Target(_gpt, _disks, [bytes([number]) for number in range(_SECTORS + 1)], _repair_gpt),
    "openpgp": Target(_keyring, _keyrings, [b"\xc6\1\4", b"\xc2\2\4\x20", b"\xc2\xff", b"KBXf", b"-----END PGP "]),
    "delta-index": Target(lambda data: delta_index.parse_index(data, "index"), _indexes),
    "release-facts": Target(lambda data: facts.parse_facts(data, "facts"), _release_facts, [b"[]", b"null", b"1e999"]),
    "tar": Target(_archive, _archives, [b"7" * 11, b"x", b"g", b"L", b"S", b"10 size=9\n"], _repair_tar),
}
