"""The locks with which programs ask systemd-logind not to let the host shut down."""

from __future__ import annotations

import re

from .files.root import Root

# logind keeps a file for each lock. Reading those needs neither D-Bus nor a program that can print JSON.
_DIRECTORY = "/run/systemd/inhibit"


def shutdown_inhibitors(root: Root) -> list[str]:
    """Who holds one, and why. Locks that only delay a shutdown, or that do not bind root, are left out."""
    found = []
    for name in root.names(_DIRECTORY):
        if not name.isdigit():
            continue
        text = (root.read(f"{_DIRECTORY}/{name}") or b"").decode(errors="replace")
        lock = {key: value.strip('"') for key, value in re.findall(r"^([A-Z]+)=(.*)$", text, re.MULTILINE)}
        if lock.get("MODE") == "block" and "shutdown" in lock.get("WHAT", "").split(":"):
            found.append(f"{lock.get('WHO') or 'process ' + lock.get('PID', '?')} ({lock.get('WHY') or 'no reason'})")
    return found
