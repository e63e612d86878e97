"""Real systemd-repart, as a host runs it at every boot, and real partition discovery."""

import tempfile
from pathlib import Path

from support.systemd import RELEASES, run_systemd

_EACH = """
for image in "$1"/*.img; do
    systemd-repart --dry-run=no --no-pager --definitions="$1" "$image" >"$image.log" 2>&1 || echo refused >>"$image.log"
done
"""


class Repart:
    """Its repart.d files describe `disk` as it is now. Later states are collected, and judged in one go."""

    def __init__(self, disk):
        self._layout = disk.partitions()
        self._images = {}

    def collect(self, disk, report=None):
        """Of tables that sfdisk reads alike and complains about alike, the first is kept."""
        report = report or disk.report()
        key = (report.stdout + report.stderr).replace(str(disk.path), "")
        if key not in self._images:
            self._images[key] = disk.path.read_bytes()
        return self

    def clear(self):
        self._images.clear()
        return self

    def assert_changes_nothing(self):
        assert self._images
        for release in RELEASES:
            with tempfile.TemporaryDirectory() as directory:
                for number, partition in enumerate(self._layout):
                    size = partition["size"] * 512
                    definition = f"[Partition]\nType={partition['type']}\nSizeMinBytes={size}\nSizeMaxBytes={size}\n"
                    Path(directory, f"{number:02}.conf").write_text(definition)
                for number, image in enumerate(self._images.values()):
                    Path(directory, f"{number}.img").write_bytes(image)
                run_systemd("sh", "-c", _EACH, "sh", directory, share=directory, release=release, timeout=240)
                for number, (table, image) in enumerate(self._images.items()):
                    log = Path(directory, f"{number}.img.log").read_text()
                    unchanged = Path(directory, f"{number}.img").read_bytes() == image
                    assert unchanged and "No changes." in log and "refused" not in log, (
                        f"repart {release}: {log}{table}"
                    )


def discovers_a_read_only_root(disk, release):
    """Which root partition systemd picks is told by that flag: an image policy is checked against the one picked."""
    command = ("systemd-dissect", "--validate", "--image-policy=root=open+read-only-on:=unused+absent", disk.path)
    process = run_systemd(*command, share=disk.path.parent, release=release, check=False)
    assert process.returncode == 0 or "policy" in process.stderr, process.stderr
    return process.returncode == 0
