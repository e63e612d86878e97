"""Which release of systemd a version brings, as far as its unified kernel image tells."""

from __future__ import annotations

import contextlib
import re

from ..._sysupdate.state.instance import State
from ..installation import Installation

# The stub comes first in the image, and names itself in its section .sdmagic.
_STUB_SIZE = 1 << 20
_MAGIC = re.compile(rb"#### LoaderInfo: systemd-stub v?([0-9]{3,4})")


def systemd_of(installation: Installation, version: str) -> int | None:
    for target in installation.entry_targets:
        if instance := target.find(version, State.INSTALLED, State.PENDING):
            with contextlib.suppress(OSError), open(instance.path, "rb") as file:
                if match := _MAGIC.search(file.read(_STUB_SIZE)):
                    return int(match[1])
    return None
