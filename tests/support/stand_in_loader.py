"""A STAND-IN for a boot through systemd-boot 257.13 or 262, with UKI profiles: stand_in_loader.py ROOT

It shares no code with the collection, and tests/vm has the real loaders. Beside what the demo's stand-in does, it sets
the variables that say what was started. A kernel that names no partition gets the newest one with no no-auto flag.
"""

import fnmatch
import json
import re
import struct
import subprocess
import sys
import uuid
from pathlib import Path

root = Path(sys.argv[1])


def variable(name):
    return root / f"sys/firmware/efi/efivars/{name}-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f"


def get(name):
    return variable(name).read_bytes()[4:].decode("utf-16-le").rstrip("\0").lower() if variable(name).exists() else ""


def entries_of(path, is_257):
    data = path.read_bytes()
    sections = [
        (name.rstrip(b"\0").decode(), data[offset : offset + size].decode())
        for name, size, offset in struct.iter_unpack("<8sI8xI16x", data[328 : 328 + 40 * data[70]])
    ]
    stem, version, left, done = re.fullmatch(r"([^_]+_([^+]+))(?:\+(\d+)-(\d+))?\.efi", path.name).groups()
    profiles = [text[3:].strip() for name, text in sections if name == ".profile"] or [""]
    entries = []
    for number, profile in enumerate(profiles):
        name = f"{stem}.efi" + (f"@{profile}" if number and not (left and is_257) else "")
        entry = {"id": name if left else name.lower(), "path": path, "stem": stem, "left": left, "done": done}
        entries.append({**entry, "version": version, "profile": number, "sections": dict(reversed(sections))})
    # With a counter, 257.13 sorts the main profile last.
    return entries[1:] + entries[:1] if left and is_257 else entries


def discovered_version():
    table = json.loads(subprocess.check_output(["sfdisk", "--json", root / "disk.img"]))["partitiontable"]
    labels = [one["name"] for one in table["partitions"] if "63" not in one.get("attrs", "")]
    return max(label.partition("_")[2] for label in labels if re.fullmatch(r"foobarOS_\d+", label))


def boot():
    is_257 = "257" in get("LoaderInfo")
    menu = [entry for path in (root / "efi/EFI/Linux").glob("[!.]*.efi") for entry in entries_of(path, is_257)]
    menu.sort(key=lambda entry: (entry["left"] == "0", [-int(n) for n in re.findall(r"\d+", entry["version"])]))
    preferred = "" if is_257 else get("LoaderEntryPreferred")
    wishes = [get("LoaderEntryOneShot"), preferred, get("LoaderEntryDefault"), "*"]
    variable("LoaderEntryOneShot").unlink(missing_ok=True)
    entry = next(entry for wish in wishes for entry in menu if fnmatch.fnmatchcase(entry["id"], wish))
    if entry["left"]:
        entry["path"].rename(entry["path"].with_name(f"{entry['stem']}.efi"))
    release = entry["sections"][".osrel"]
    if "roothash=" not in entry["sections"].get(".cmdline", ""):
        release = re.sub("IMAGE_VERSION=.*", f"IMAGE_VERSION={discovered_version()}", release)
    (root / "usr/lib/os-release").write_text(release)
    (root / "proc/sys/kernel/random/boot_id").write_text(f"{uuid.uuid4()}\n")
    for name, value in (("LoaderEntrySelected", entry["id"]), ("StubProfile", entry["profile"])):
        variable(name).write_bytes(b"\6\0\0\0" + f"{value}\0".encode("utf-16-le"))
    with open(root / "boots", "a") as log:
        print(f"{entry['version']}@{entry['profile']}", file=log)


boot()
