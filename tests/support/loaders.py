"""Scratch hosts that GRUB or U-Boot starts. The loaders' own tools make their environments."""

import uuid

from support.engine import define_file, define_slots
from support.host import GENERIC_TYPE
from support.stand_in_environment import tool
from support.tools import require, run

SIZE = 0x2000
# The lines of fw_env.config. Below a scratch root, flash is a plain file with the name of a device.
U_BOOT = {
    "u-boot-file": [("/boot/uboot.env", 0)],
    "u-boot-single": [("/dev/mmcblk0", 0x1000)],
    "u-boot-redundant": [("/dev/mmcblk0", 0x1000), ("/dev/mmcblk0", 0x4000)],
    "u-boot-flash": [("/dev/mtd1", 0), ("/dev/mtd2", 0)],
}
KINDS = ("grub", *U_BOOT)


def release(version, kernel=b"kernel"):
    return {f"vmlinuz-{version}": kernel, f"initrd.img-{version}": b"initrd", f"os_{version}.raw": b"root " * 9}


def install(host, url, kind):
    """Version 1, which runs and is the default. It sets `boot_loader`, which support.engine hands on."""
    host.disk.create([("os_1", GENERIC_TYPE, 1), ("_empty", GENERIC_TYPE, 1)])
    for name, pattern in (("10-kernel", "vmlinuz-@v"), ("20-initrd", "initrd.img-@v")):
        define_file(host, url, name, pattern=pattern, Path="/boot", InstancesMax=2)
        host.write(f"/boot/{pattern.replace('@v', '1')}", "first")
    define_slots(host, url)
    host.write("/proc/sys/kernel/random/boot_id", f"{uuid.uuid4()}\n")
    make_environment(host, kind, {"bystander": "a b", "saved_entry": "os_1"})
    loader = "grub" if kind == "grub" else "u-boot"
    host.boot_loader = {"type": loader, "entry": "os_@v", "shared_directory": "/boot/imagefleet"}
    return host


def make_environment(host, kind, variables):
    require("grub-editenv", "fw_setenv", "mkenvimage")
    if kind == "grub":
        host.path("/boot/grub").mkdir(parents=True, exist_ok=True)
        run("grub-editenv", host.path("/boot/grub/grubenv"), "create")
        for assignment in variables.items():
            tool(host.root, *assignment)
        return
    places = U_BOOT[kind]
    image = environment_image(variables, *(["-r"] if len(places) > 1 else []))
    host.write("/etc/fw_env.config", "".join(f"{device} {offset:#x} {SIZE:#x}\n" for device, offset in places))
    for device, offset in places:
        before = host.path(device).read_bytes() if host.path(device).exists() else b""
        host.write(device, before[:offset].ljust(offset, b"m") + image + (b"m" * 512 if offset else b""))


def environment_image(variables, *options, size=SIZE):
    text = "".join(f"{name}={value}\n" for name, value in variables.items()).encode()
    return run("mkenvimage", "-s", size, *options, "-o", "-", "-", input=text, text=False).stdout
