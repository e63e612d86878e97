#!/usr/bin/env python3
"""A STAND-IN for the reboot of a scratch root: stand_in_reboot.py ROOT

It picks an entry and counts the boot as systemd-boot would, makes os-release say that version, and then marks the entry
good as systemd-bless-boot would. A kernel whose file starts with "panic" does not boot, and the choice is made again.
It shares no code with the collection.
"""

import fnmatch
import re
import sys
import uuid
from pathlib import Path

LOADER_VENDOR = "4a67b082-0a4c-41cf-b6c7-440b29bb8c4f"
ENTRY = re.compile(r"(?P<stem>[^.][^_]*_(?P<version>[^+]+))(\+(?P<left>\d+)(-(?P<done>\d+))?)?\.efi")
MOST_BOOTS = 10


def variable_path(root, name):
    return root / f"sys/firmware/efi/efivars/{name}-{LOADER_VENDOR}"


def read_variable(root, name):
    path = variable_path(root, name)
    return path.read_bytes()[4:].decode("utf-16-le").rstrip("\0").lower() if path.exists() else ""


def identifier(entry):
    """As in systemd-boot 257.13: an entry with a counter loses that, and keeps its capitals."""
    return f"{entry['stem']}.efi" if entry["left"] else entry[0].lower()


def pick_entry(root):
    entries = [match for path in (root / "efi/EFI/Linux").iterdir() if (match := ENTRY.fullmatch(path.name))]
    entries.sort(key=lambda entry: (entry["left"] != "0", [int(n) for n in re.findall(r"\d+", entry["version"])]))
    entries.reverse()
    wishes = [read_variable(root, name) for name in ("LoaderEntryOneShot", "LoaderEntryDefault")]
    variable_path(root, "LoaderEntryOneShot").unlink(missing_ok=True)
    return next(entry for wish in (*wishes, "*") for entry in entries if fnmatch.fnmatchcase(identifier(entry), wish))


def boot(root):
    """Returns whether the system came up."""
    entry = pick_entry(root)
    kernel = root / "efi/EFI/Linux" / entry[0]
    if entry["left"]:
        counter = f"+{max(int(entry['left']) - 1, 0)}-{int(entry['done'] or 0) + 1}"
        kernel = kernel.rename(kernel.with_name(f"{entry['stem']}{counter}.efi"))
    if kernel.read_bytes().startswith(b"panic"):
        return False
    release = root / "usr/lib/os-release"
    release.write_text(re.sub(r"(?m)^IMAGE_VERSION=.*", f"IMAGE_VERSION={entry['version']}", release.read_text()))
    kernel.rename(kernel.with_name(f"{entry['stem']}.efi"))
    (root / "proc/sys/kernel/random/boot_id").write_text(f"{uuid.uuid4()}\n")
    (root / "var/log").mkdir(parents=True, exist_ok=True)
    with open(root / "var/log/boots", "a") as log:
        print(f"stand-in reboot, not a real one: started {entry[0]}", file=log)
    return True


def main():
    root = Path(sys.argv[1])
    if not any(boot(root) for dummy in range(MOST_BOOTS)):
        sys.exit("stand-in reboot: no entry boots")


if __name__ == "__main__":
    main()
