"""Which release of systemd a root holds, and what the kernel command line tells it."""

from __future__ import annotations

import glob
import os
import re

from .._formats.boot.kernel_command_line import parse_command_line
from .files.root import Root


def systemd_release(root: Root) -> int | None:
    """Read from the name of its private library, so it needs no running system. None if there is no systemd."""
    usr = glob.escape(root.resolve("/usr"))
    paths = [path for lib in ("lib*", "lib/*") for path in glob.glob(f"{usr}/{lib}/systemd/libsystemd-shared-*")]
    return max((int(match[1]) for path in paths if (match := re.search("-shared-([0-9]+)[^/]*$", path))), default=None)


def kernel_options(root: Root) -> dict[str, str]:
    """The running kernel's command line, by key."""
    return parse_command_line(kernel_command_line(root))


def kernel_command_line(root: Root) -> str:
    return os.fsdecode(root.read("/proc/cmdline") or b"")
