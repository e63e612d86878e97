"""Which release of systemd a root holds."""

from __future__ import annotations

import glob
import re

from .files.root import Root


def systemd_release(root: Root) -> int | None:
    """Read from the name of its private library, so it needs no running system. None if there is no systemd."""
    usr = glob.escape(root.resolve("/usr"))
    paths = [path for lib in ("lib*", "lib/*") for path in glob.glob(f"{usr}/{lib}/systemd/libsystemd-shared-*")]
    return max((int(match[1]) for path in paths if (match := re.search("-shared-([0-9]+)[^/]*$", path))), default=None)
