"""systemd's names for processor architectures."""

from __future__ import annotations

import re
import sys

_LITTLE_ENDIAN = sys.byteorder == "little"
_NAMES_BY_MACHINE = (
    ("x86_64", "x86-64"),
    ("i[3-6]86", "x86"),
    ("aarch64", "arm64"),
    ("aarch64_be", "arm64-be"),
    ("arm.*b", "arm-be"),
    ("arm.*", "arm"),
    ("ppc64le", "ppc64-le"),
    ("ppcle", "ppc-le"),
    # uname does not tell the byte order of MIPS.
    ("mips64", "mips64-le" if _LITTLE_ENDIAN else "mips64"),
    ("mips", "mips-le" if _LITTLE_ENDIAN else "mips"),
    ("sh5", "sh64"),
    ("sh[234].*", "sh"),
    ("arceb", "arc-be"),
    ("crisv32", "cris"),
)
ARCHITECTURES = frozenset(
    {
        *("alpha", "arc", "arc-be", "arm", "arm-be", "arm64", "arm64-be", "cris", "ia64", "loongarch64", "m68k"),
        *("mips", "mips-le", "mips64", "mips64-le", "nios2", "parisc", "parisc64", "ppc", "ppc-le", "ppc64"),
        *("ppc64-le", "riscv32", "riscv64", "s390", "s390x", "sh", "sh64", "sparc", "sparc64", "tilegx", "x86"),
        "x86-64",
    }
)
# The 32-bit architecture whose programs a 64-bit one also runs.
SECONDARY_ARCHITECTURES = {"x86-64": "x86", "arm64": "arm", "ppc64": "ppc", "ppc64-le": "ppc-le", "s390x": "s390"}


def architecture_name(uname_machine: str) -> str:
    return next((name for pattern, name in _NAMES_BY_MACHINE if re.fullmatch(pattern, uname_machine)), uname_machine)
