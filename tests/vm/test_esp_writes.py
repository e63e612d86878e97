"""Records what the real FAT driver writes to the ESP, and looks at the file system between the writes."""

import re
import struct

from support.tools import require, run
from support.vm.images import GOOD, INSTALLED
from support.vm.rollouts import PLAIN_UPDATE

SECTOR = 512
FAT_WRITES_A_LOOK = 20
# What costs only space or is ignored. A new directory gets its first sector one write after its name.
HARMLESS = re.compile(
    r"fsck\.fat |Dirty bit|Automatically removing dirty bit|Leaving filesystem unchanged|\S+: \d+ files|/|$"
    r"|FATs differ|Using first FAT|Reclaimed \d+ unused cluster|Free cluster summary|Auto-correcting"
    r"|There are differences between boot sector|This is mostly harmless|65:01/00|Not automatically fixing"
    r"|Orphaned long file name part|Auto-deleting|Expected a valid '\.\.?' entry|Creating\."
    r"|Long filename fragment|\(Maybe the start bit|Not auto-correcting"
)


def logged_writes(path):
    with open(path, "rb") as log:
        _, _, count = struct.unpack_from("<3Q", log.read(SECTOR))
        for _ in range(count):
            first, sectors, flags = struct.unpack_from("<3Q", log.read(SECTOR))
            is_discard = flags & 4
            if sectors and not is_discard:
                yield first * SECTOR, log.read(sectors * SECTOR)


def kernels_in(image):
    names = run("mdir", "-a", "-b", "-i", image, "::/EFI/Linux").stdout.splitlines()
    wanted = (name for name in names if re.search(r"/fleetOS_\d[^/]*\.efi$", name))
    return {name.rpartition("/")[2]: run("mcopy", "-i", image, name, "-", text=False).stdout for name in wanted}


def test_no_write_leaves_the_esp_in_need_of_repair(guest, tmp_path):
    require("fsck.fat")
    old, new = guest.image.release(INSTALLED), guest.publish(GOOD)
    guest.run("ls /boot && sync")
    guest.disconnect()
    guest.machine.suspend()
    esp, image, log = guest.disk.partition("esp"), tmp_path / "esp", guest.directory / "writes"
    start, size = esp["start"] * SECTOR, esp["size"] * SECTOR
    image.write_bytes(guest.disk.read("esp", size))
    guest.power_on(write_log=log.name)
    # The order under test is that of our own syncs, so the kernel is told to write nothing unasked.
    guest.run(
        "cd /proc/sys/vm; echo 0 >dirty_writeback_centisecs; echo 80 >dirty_background_ratio; echo 90 >dirty_ratio"
    )
    for state in ("present", "absent", "staged"):
        guest.module("sysupdate_transfer", state=state, **PLAIN_UPDATE)
    guest.module(
        "rollout_switch", request={"action": "apply", "version": GOOD, "running": INSTALLED, "guard": "credentials"}
    )
    guest.module("rollout_switch", request={"action": "revert", "version": GOOD, "previous": INSTALLED, "ban": True})
    guest.power_off()

    whole = {release.version: release.uki.read_bytes() for release in (old, new)}
    reserved, tables, table_size = struct.unpack_from("<14xHB19xI", guest.disk.read("esp", SECTOR))
    seen, problems = set(), []
    writes = [(offset - start, data) for offset, data in logged_writes(log) if start <= offset < start + size]
    for number, (offset, data) in enumerate(writes):
        with open(image, "r+b") as file:
            file.seek(offset)
            file.write(data)
        # The allocation tables are written a sector at a time, thousands of times.
        if offset < (reserved + tables * table_size) * SECTOR and number % FAT_WRITES_A_LOOK:
            continue
        report = run("fsck.fat", "-n", image, check=False).stdout.splitlines()
        problems += [(number, line) for line in report if not HARMLESS.match(line.strip())]
        kernels = kernels_in(image)
        assert kernels.pop(old.uki.name) == whole[INSTALLED]
        assert all(content in (b"", whole[GOOD]) for content in kernels.values()), number
        seen.update(name for name, content in kernels.items() if content)
    assert problems == []
    # With this boot loader, a UKI with profiles gets a counter only when it is marked bad.
    assert seen == {f"{new.name}.efi", f"{new.name}+0-0.efi"}
    assert image.read_bytes() == guest.disk.read("esp", size), "the log must hold every write"
