"""Unified kernel images, EFI variables, and real bootctl as the judge of a boot menu."""

import json
import struct

from support.systemd import run_systemd

EFI_VARIABLES = "/sys/firmware/efi/efivars"
LOADER_VENDOR = "4a67b082-0a4c-41cf-b6c7-440b29bb8c4f"
LOADERS = {257: "systemd-boot 257.13-1~deb13u1", 262: "systemd-boot 262-1"}

_LIST_EACH = """
for root; do
    mount --bind "$root/sys" /sys
    mount --bind "$root/efi" "$root/efi"
    xbootldr=
    if [ -d "$root/boot" ]; then mount --bind "$root/boot" "$root/boot"; xbootldr=--boot-path=$root/boot; fi
    bootctl --esp-path="$root/efi" $xbootldr --json=short list
    umount /sys
done
"""


def unified_kernel(os_release, command_line=None, profiles=()):
    """The least that systemd takes for one. Each of `profiles` is an ID, or an ID and its own command line."""
    sections = [(".osrel", os_release), (".linux", "kernel")]
    sections += [] if command_line is None else [(".cmdline", command_line)]
    for profile in profiles:
        name, *own = [profile] if isinstance(profile, str) else profile
        sections += [(".profile", f"ID={name}\n" if name else "TITLE=Other\n"), *((".cmdline", text) for text in own)]
    optional = struct.pack("<H66xH38xI", 0x20B, 10, 16).ljust(240, b"\0")
    header = struct.pack("<2s58xI4sHH12xH2x", b"MZ", 64, b"PE\0\0", 0x8664, len(sections), len(optional)) + optional
    for number, (name, text) in enumerate(sections, 2):
        header += struct.pack("<8sIIII16x", name.encode(), len(text), 4096 * number, 512, 512 * number)
    return header.ljust(1024, b"\0") + b"".join(text.encode().ljust(512, b"\0") for name, text in sections)


def set_variables(host, **values):
    for name, value in values.items():
        path = f"{EFI_VARIABLES}/{name}-{LOADER_VENDOR}"
        if value is None:
            host.path(path).unlink(missing_ok=True)
        else:
            host.write(path, b"\7\0\0\0" + f"{value}\0".encode("utf-16-le"))


def variables(host):
    """The boot loader's EFI variables."""
    paths = (host.path(EFI_VARIABLES) / name for name in host.names(EFI_VARIABLES))
    return {path.name.split("-")[0]: path.read_bytes()[4:].decode("utf-16-le").rstrip("\0") for path in paths}


def bootctl_lists(hosts, release):
    """What `bootctl list` says of each host. They must lie in one directory."""
    environment = {"SYSTEMD_RELAX_ESP_CHECKS": "1", "SYSTEMD_RELAX_XBOOTLDR_CHECKS": "1", "SYSTEMD_IN_CHROOT": "0"}
    roots = [host.root for host in hosts]
    command = ("sh", "-ec", _LIST_EACH, "sh", *roots)
    process = run_systemd(
        *command, share=roots[0].parent, release=release, env=environment, timeout=300, errors="replace"
    )
    return [json.loads(line) for line in process.stdout.splitlines()]


def bootctl_default(host, release):
    (entries,) = bootctl_lists([host], release)
    return next(entry["id"] for entry in entries if entry["isDefault"])
