"""GRUB's environment block: a signature, lines of NAME=VALUE or comments, and # up to a size that never changes."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ..._errors import ErrorCode, FleetError

SIGNATURE = b"# GRUB Environment Block\n"
SECTOR = 512
# A backslash protects the next byte, in a comment too. GRUB reads a name up to the next =, over any line's end.
_LINE = re.compile(rb"(?:#|(?P<name>[^#=\n\0][^=\n\0]*)=)(?P<value>(?:[^\\\n]|\\.)*)\n", re.DOTALL)
_HOLE = re.compile(rb"#+\n")


def parse_grubenv(block: bytes, path: str) -> dict[str, str]:
    """Of two lines with one name the later counts, as in GRUB."""
    lines = (line for line in _lines(block, path) if line["name"])
    return {_text(line["name"]): _text(re.sub(rb"\\(.)", rb"\1", line["value"], flags=re.DOTALL)) for line in lines}


def sector_writes(block: bytes, name: str, value: str | None, path: str) -> list[tuple[int, bytes]]:
    """The offsets and sectors that set a variable or, with None, remove it.

    After each, the block is sound, the variable has its old or its new value, and all others are as they were.
    """
    if value and re.search(r"[\\\n]", value):
        # A sector could end between the backslash and what it protects.
        raise FleetError(ErrorCode.INVALID_OPTION, f"{name} cannot be set to {value!r} safely")
    writes = []
    for state in _states(block, name.encode(), value, path):
        # From the back, so that a line has its end before it has its start, and loses its start last.
        for offset in reversed(range(0, len(block), SECTOR)):
            if (sector := state[offset : offset + SECTOR]) != block[offset : offset + SECTOR]:
                writes.append((offset, sector))
        block = state
    return writes


def _states(block: bytes, name: bytes, value: str | None, path: str) -> Iterator[bytes]:
    lines = _lines(block, path)
    old = [line.span() for line in lines if line["name"] == name]
    new = b"" if value is None else b"%s=%s\n" % (name, value.encode())
    used = lines[-1].end() if lines else len(SIGNATURE)
    start, end = old[0] if old else (used, used)
    packed = (block[:start] + new + block[end:used]).ljust(len(block), b"#")
    sectors = (slice(offset, offset + SECTOR) for offset in range(0, len(block), SECTOR))
    if len(old) < 2 and len(packed) == len(block) and sum(packed[one] != block[one] for one in sectors) < 2:
        yield packed
        return
    # To move the other lines would take several sectors at once. So the new line is written elsewhere as a comment,
    # and single bytes switch it on and the old one off.
    if new:
        yield (block := _with_holes_joined(block, path))
        start = _room(block, len(new), path)
        yield (block := _put(block, start, b"#" + new[1:]))
        yield (block := _put(block, start, new))
    for start, end in old:
        yield (block := _put(block, start, b"#"))
        yield (block := _put(block, start, b"#" * (end - start - 1)))
    yield _with_holes_joined(block, path)


def _with_holes_joined(block: bytes, path: str) -> bytes:
    """A hole is a comment of nothing but #. One at the end becomes part of the padding."""
    joins_next = True
    for line in reversed(_lines(block, path)):
        is_hole = bool(_HOLE.fullmatch(line[0]))
        if is_hole and joins_next:
            block = _put(block, line.end() - 1, b"#")
        joins_next = is_hole
    return block


def _room(block: bytes, size: int, path: str) -> int:
    lines = _lines(block, path)
    for line in lines:
        # What is left of a hole must still start with #.
        if _HOLE.fullmatch(line[0]) and (len(line[0]) == size or len(line[0]) > size + 1):
            return line.start()
    used = lines[-1].end() if lines else len(SIGNATURE)
    if used + size > len(block):
        cause = f"{path} has no room for {size} more bytes, and must keep its size"
        raise FleetError(ErrorCode.NO_SPACE, cause, hint="Remove a variable with grub-editenv.")
    return used


def _lines(block: bytes, path: str) -> list[re.Match[bytes]]:
    hint = "Check it with grub-editenv, which can also create a new one."
    if not block.startswith(SIGNATURE):
        cause = f"{path} does not start with the line {SIGNATURE.decode().strip()!r}"
        raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, cause, hint=hint)
    lines, position, end = [], len(SIGNATURE), len(block.rstrip(b"#"))
    while position < end:
        if not (line := _LINE.match(block, position)):
            number = block.count(b"\n", 0, position) + 1
            cause = f"{path}:{number}: this is neither NAME=VALUE, nor a comment, nor the # that fill the file"
            raise FleetError(ErrorCode.INVALID_BOOT_ENVIRONMENT, cause, hint=hint)
        lines.append(line)
        position = line.end()
    return lines


def _put(block: bytes, offset: int, data: bytes) -> bytes:
    return block[:offset] + data + block[offset + len(data) :]


def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")
