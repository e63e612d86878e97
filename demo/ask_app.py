"""The demo's health check: ask_app.py ROOT reads the application's status from the booted root partition."""

import sys
from pathlib import Path

from scene import APP_STATUS, booted_version, partitions, run

root = Path(sys.argv[1])
slot = next(slot for slot in partitions(root) if slot["name"] == f"foobarOS_{booted_version(root)}")
status = run("debugfs", "-R", f"cat /{APP_STATUS}", f"disk.img?offset={slot['start'] * 512}", cwd=root)
sys.exit(0 if status == "ok" else status)
