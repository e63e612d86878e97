"""The entries of a tar stream, in constant memory."""

from __future__ import annotations

import decimal
import os
import stat
import tarfile
from collections.abc import Iterator
from typing import IO, Any, cast

from ..._errors import ErrorCode, FleetError
from ..._formats.text import format_size
from .tree_writer import CHUNK_SIZE, Entry

MAX_HEADER_SIZE = 16 << 20
_XATTR_PREFIX = "SCHILY.xattr."
_FILE_TYPES = {
    tarfile.DIRTYPE: stat.S_IFDIR,
    tarfile.SYMTYPE: stat.S_IFLNK,
    tarfile.CHRTYPE: stat.S_IFCHR,
    tarfile.BLKTYPE: stat.S_IFBLK,
    tarfile.FIFOTYPE: stat.S_IFIFO,
}
# tarfile lets all of these out when a header holds nonsense.
_DAMAGE = (tarfile.TarError, ValueError, ArithmeticError, IndexError, RecursionError)


class _Allowance:
    """tarfile reads a header of any claimed size into memory, and the archive is not verified until its end."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.left = MAX_HEADER_SIZE

    def read(self, size: int) -> bytes:
        self.left -= size
        if self.left < 0:
            raise tarfile.ReadError(f"a header is larger than the limit of {format_size(MAX_HEADER_SIZE)}")
        return self._stream.read(size)


class _StrictMember(tarfile.TarInfo):
    """tarfile takes a damaged header for the end of the archive, which would install half a tree."""

    @classmethod
    def fromtarfile(cls, *arguments: Any) -> Any:
        (archive,) = arguments
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            raise tarfile.ReadError(f"{error} at byte {archive.offset}") from error


def read_tar(stream: IO[bytes], origin: str) -> Iterator[Entry]:
    """An entry's content must be read before the next entry is."""
    allowance = _Allowance(stream)

    def content(archive: tarfile.TarFile, member: tarfile.TarInfo) -> Iterator[bytes]:
        try:
            file = archive.extractfile(member)
            while file and (chunk := file.read(CHUNK_SIZE)):
                allowance.left = MAX_HEADER_SIZE
                yield chunk
        except _DAMAGE as error:
            raise _damaged(origin, error) from error

    try:
        source = cast("IO[bytes]", allowance)
        with tarfile.open(fileobj=source, mode="r|", bufsize=1 << 16, tarinfo=_StrictMember, encoding="utf-8") as tar:
            while member := tar.next():
                cast("Any", tar).members.clear()
                allowance.left = MAX_HEADER_SIZE
                yield _entry(member, content(tar, member))
    except _DAMAGE as error:
        raise _damaged(origin, error) from error


def _entry(member: tarfile.TarInfo, content: Iterator[bytes]) -> Entry:
    headers = member.pax_headers
    seconds = decimal.Decimal(headers.get("mtime", member.mtime))
    xattrs = {
        name.removeprefix(_XATTR_PREFIX): value.encode("utf-8", "surrogateescape")
        for name, value in headers.items()
        if name.startswith(_XATTR_PREFIX)
    }
    if label := headers.get("RHT.security.selinux"):
        xattrs["security.selinux"] = label.encode("utf-8", "surrogateescape")
    in_range = 0 <= member.uid < 1 << 32 and 0 <= member.gid < 1 << 32 and abs(seconds) < 1 << 40
    if not in_range or "\0" in "".join([member.linkname, *xattrs]) or (member.islnk() and not member.linkname):
        raise ValueError(f"the member {member.name} has an impossible owner, time or link")
    return Entry(
        name=member.name,
        mode=_FILE_TYPES.get(member.type, stat.S_IFREG) | member.mode & 0o7777,
        uid=member.uid,
        gid=member.gid,
        mtime_ns=int(seconds * 10**9),
        xattrs=xattrs,
        link=member.linkname if member.issym() else "",
        same_as=member.linkname if member.islnk() else "",
        device=os.makedev(member.devmajor, member.devminor),
        content=content,
    )


def _damaged(origin: str, error: Exception) -> FleetError:
    return FleetError(ErrorCode.INVALID_ARCHIVE, f"{origin} is not a whole tar archive: {error}")
