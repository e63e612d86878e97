"""The entries of a tar stream, in constant memory, as GNU tar reads them."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from typing import IO

from ..._errors import ErrorCode, FleetError
from ..._formats import tar
from ..._formats.text import format_size
from .tree_reader import CHUNK_SIZE, Entry

MAX_HEADER_SIZE = 16 << 20
MAX_MEMBERS = 2_000_000

_HARD_LINK, _SPARSE, _LABEL, _CONTINUED, _LISTED_DIRECTORY = b"1", b"S", b"V", b"M", b"D"
_PAX, _GLOBAL_PAX = (b"x", b"X"), b"g"
_LONG_TEXTS = {b"L": b"path", b"K": b"linkpath"}
_WITHOUT_CONTENT = {
    _HARD_LINK: stat.S_IFREG,
    b"2": stat.S_IFLNK,
    b"3": stat.S_IFCHR,
    b"4": stat.S_IFBLK,
    b"5": stat.S_IFDIR,
    b"6": stat.S_IFIFO,
}
_GLOBAL_KEYS = (b"uid", b"gid", b"mtime")
_XATTR_PREFIX = b"SCHILY.xattr."


def read_tar(stream: IO[bytes], origin: str) -> Iterator[Entry]:
    """An entry's content must be read before the next entry is."""
    archive = _Archive(stream, origin)
    count = 0
    while entry := archive.next_entry():
        count += 1
        if count > MAX_MEMBERS:
            raise FleetError(ErrorCode.LIMIT_EXCEEDED, f"{origin} has more than the limit of {MAX_MEMBERS} members")
        yield entry


class _Archive:
    def __init__(self, stream: IO[bytes], origin: str) -> None:
        self._stream = stream
        self._origin = origin
        self._global: dict[bytes, bytes] = {}
        self._position = self._member_start = self._content_end = 0

    def next_entry(self) -> Entry | None:
        try:
            return self._next_entry()
        except ValueError as error:
            raise self._invalid(error) from error

    def _next_entry(self) -> Entry | None:
        for _unread in self._content() if self._position < self._content_end else ():
            pass
        self._take(-self._position % tar.BLOCK_SIZE)
        self._member_start = self._position
        long_texts: dict[bytes, bytes] = {}
        records: list[tar.Record] = []
        while (block := self._take_header(tar.BLOCK_SIZE)) != tar.END_BLOCK:
            header = tar.Header(block)
            if header.type in _LONG_TEXTS:
                long_texts[_LONG_TEXTS[header.type]] = tar.until_nul(self._take_header(header.size))
            elif header.type in _PAX:
                records = list(tar.parse_records(self._take_header(header.size)))
            elif header.type == _GLOBAL_PAX:
                found = tar.parse_records(self._take_header(header.size))
                self._global = {key: value for key, value in found if key in _GLOBAL_KEYS}
            elif header.type == _LABEL:
                self._take_header(header.size)
            elif header.type == _CONTINUED:
                raise ValueError("it continues another volume")
            else:
                return self._entry(header, {**long_texts, **self._global, **dict(records)}, records)
        return None

    def _entry(self, header: tar.Header, pax: dict[bytes, bytes], records: list[tar.Record]) -> Entry:
        name = os.fsdecode(pax.get(b"GNU.sparse.name") or pax.get(b"path") or header.name)
        link = os.fsdecode(raw) if (raw := pax.get(b"linkpath") or header.link) else ""
        uid = tar.parse_decimal(pax[b"uid"]) if pax.get(b"uid") else header.uid
        gid = tar.parse_decimal(pax[b"gid"]) if pax.get(b"gid") else header.gid
        mtime_ns = tar.parse_nanoseconds(pax[b"mtime"]) if pax.get(b"mtime") else header.mtime * 10**9
        # The oldest format has no type for a directory.
        is_directory = header.type == _LISTED_DIRECTORY or name.endswith("/")
        file_type = _WITHOUT_CONTENT.get(header.type, stat.S_IFDIR if is_directory else stat.S_IFREG)
        device = header.device if file_type in (stat.S_IFCHR, stat.S_IFBLK) else (0, 0)
        xattrs = _xattrs(pax) if pax else {}
        is_link = header.type == _HARD_LINK or file_type == stat.S_IFLNK
        if (
            not (0 <= uid < 1 << 32 and 0 <= gid < 1 << 32 and abs(mtime_ns) < 10**9 << 40)
            or not (0 <= device[0] < 1 << 31 and 0 <= device[1] < 1 << 31)
            or "\0" in "".join([link, *xattrs])
            or (is_link and not link)
        ):
            raise ValueError(f"the member {name} has an impossible owner, time or link")
        extents = None if header.type in _WITHOUT_CONTENT else self._start_content(header, pax, records)
        return Entry(
            name=name,
            mode=file_type | header.mode,
            uid=uid,
            gid=gid,
            mtime_ns=mtime_ns,
            xattrs=xattrs,
            link=link if file_type == stat.S_IFLNK else "",
            same_as=link if header.type == _HARD_LINK else "",
            device=os.makedev(*device),
            content=self._content(),
            extents=extents,
        )

    def _start_content(
        self, header: tar.Header, pax: dict[bytes, bytes], records: list[tar.Record]
    ) -> list[tar.Extent] | None:
        """Returns the map of a sparse file. GNU tar has written it in four ways over the years."""
        stored = tar.parse_decimal(pax[b"size"]) if pax.get(b"size") else header.size
        if stored < 0:
            raise ValueError("a member has a negative size")
        self._content_end = self._position + stored
        if header.type == _SPARSE:
            numbers, goes_on = tar.parse_sparse_map(header.sparse_map)
            while goes_on:
                more, goes_on = tar.parse_sparse_map(self._take_header(tar.BLOCK_SIZE))
                numbers += more
            self._content_end = self._position + stored
            return tar.as_extents(numbers, stored=stored, size=header.sparse_size)
        size = pax.get(b"GNU.sparse.realsize") or pax.get(b"GNU.sparse.size")
        if not size:
            return None
        if pax.get(b"GNU.sparse.major", b"0") != b"0":
            words = self._take_map_lines()
        elif pax.get(b"GNU.sparse.map"):
            words = pax[b"GNU.sparse.map"].split(b",")
        else:
            words = [value for key, value in records if key in (b"GNU.sparse.offset", b"GNU.sparse.numbytes")]
        numbers = [tar.parse_decimal(word) for word in words]
        return tar.as_extents(numbers, stored=self._content_end - self._position, size=tar.parse_decimal(size))

    def _take_map_lines(self) -> list[bytes]:
        """At the start of the content: the number of extents, and two lines for each."""
        blocks = [self._take_header(tar.BLOCK_SIZE)]
        wanted = 1 + 2 * tar.parse_decimal(blocks[0].partition(b"\n")[0])
        found = blocks[0].count(b"\n")
        while found < wanted:
            blocks.append(self._take_header(tar.BLOCK_SIZE))
            found += blocks[-1].count(b"\n")
        return b"".join(blocks).split(b"\n", wanted)[1:wanted]

    def _content(self) -> Iterator[bytes]:
        try:
            while self._position < self._content_end:
                yield self._take(min(CHUNK_SIZE, self._content_end - self._position))
        except ValueError as error:
            raise self._invalid(error) from error

    def _take_header(self, size: int) -> bytes:
        """Headers are held in memory, and the archive is not verified until its end."""
        if not 0 <= size <= MAX_HEADER_SIZE - (self._position - self._member_start):
            raise ValueError(f"a header is larger than the limit of {format_size(MAX_HEADER_SIZE)}")
        return self._take(size + -size % tar.BLOCK_SIZE)[:size]

    def _take(self, size: int) -> bytes:
        data = self._stream.read(size)
        self._position += len(data)
        if len(data) < size:
            raise ValueError("it ends too early")
        return data

    def _invalid(self, error: ValueError) -> FleetError:
        message = f"{self._origin} is not a whole tar archive: {error} at byte {self._position}"
        return FleetError(ErrorCode.INVALID_ARCHIVE, message)


def _xattrs(pax: dict[bytes, bytes]) -> dict[str, bytes]:
    xattrs = {
        os.fsdecode(key.removeprefix(_XATTR_PREFIX).replace(b"%3D", b"=").replace(b"%25", b"%")): value
        for key, value in pax.items()
        if key.startswith(_XATTR_PREFIX)
    }
    if label := pax.get(b"RHT.security.selinux"):
        xattrs["security.selinux"] = label
    return xattrs
