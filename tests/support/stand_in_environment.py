"""A STAND-IN for a boot through the shipped script of GRUB or U-Boot: stand_in_environment.py ROOT

It shares no code with the collection: the loaders' own tools read and write the environment. tests/vm has the real
loaders. A version whose kernel says "panic" never comes up, so the loader runs again.
"""

import subprocess
import sys
import tempfile
import uuid
from pathlib import Path


def tool(root, *assignment):
    """Lists the variables, or sets the one that a name and a value give."""
    if not (root / "etc/fw_env.config").exists():
        action = ("set", "=".join(assignment)) if assignment else ("list",)
        return subprocess.check_output(["grub-editenv", root / "boot/grub/grubenv", *action], text=True)
    with tempfile.NamedTemporaryFile("w") as config:
        config.writelines(f"{root}{line}\n" for line in (root / "etc/fw_env.config").read_text().splitlines())
        config.flush()
        program = "fw_setenv" if assignment else "fw_printenv"
        return subprocess.check_output([program, "-c", config.name, *filter(None, assignment)], text=True)


def variables(root):
    pairs = (line.partition("=") for line in tool(root).splitlines())
    return {name: value for name, equals, value in pairs if value}


def boot(root):
    found = variables(root)
    if entry := found.get("next_entry"):
        tool(root, "next_entry", "")
    version = (entry or found["saved_entry"]).removeprefix("os_")
    if (root / f"boot/vmlinuz-{version}").read_bytes() == b"panic":
        assert entry, "the default does not boot"
        return boot(root)
    (root / "usr/lib/os-release").write_text(f"ID=foobar\nVERSION_ID=1\nIMAGE_ID=foobarOS\nIMAGE_VERSION={version}\n")
    (root / "proc/sys/kernel/random/boot_id").write_text(f"{uuid.uuid4()}\n")
    return version


if __name__ == "__main__":
    boot(Path(sys.argv[1]))
