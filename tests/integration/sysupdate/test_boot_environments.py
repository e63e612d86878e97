"""Updates and sysupdate_boot under GRUB and U-Boot. What all loaders promise is in trial/test_loader_contract.py."""

import os
import shutil

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._system.boot.grub import stacked_layers
from ansible_collections.imagefleet.linux.plugins.module_utils._system.disk.block import Device
from support import loaders
from support.ansible import check_apply_twice
from support.engine import boot, define_file, info, refused, steps, update
from support.stand_in_environment import boot as reboot
from support.stand_in_environment import tool, variables
from support.tools import require, run


@pytest.fixture
def install(host, repository):
    def install(kind="grub"):
        repository.publish(loaders.release("2"))
        return loaders.install(host, repository.url, kind)

    return install


@pytest.fixture
def boot_partition(host, mount, tmp_path):
    """Moves /boot to a new file system, and returns the image of that."""

    def boot_partition(size, *mkfs):
        image, before = tmp_path / "boot.img", host.path("/boot").rename(tmp_path / "before")
        run("truncate", f"--size={size}", image)
        run(*mkfs, image)
        shutil.copytree(before, mount(image, host.path("/boot")), dirs_exist_ok=True)
        run("sync", "--file-system", host.path("/boot"))
        return image

    return boot_partition


def entries(host):
    found = variables(host.root)
    assert found["bystander"] == "a b"
    return found.get("saved_entry"), found.get("next_entry")


def test_the_kernel_comes_last_and_goes_first_with_no_option(install, repository):
    host = install()
    host.boot_loader = None
    assert steps(update(host))[-1].endswith(" vmlinuz-2")
    host.boot("2")
    repository.publish(loaders.release("3"))
    assert next(step for step in steps(update(host)) if step.startswith("remove")) == "remove vmlinuz-1"


@pytest.mark.parametrize("kernel", ["Image-@v", "zImage_@v", "os_@v.itb", "os_@v/vmlinuz", "kernel8-@v.img"])
def test_other_names_of_kernels(host, repository, kernel):
    beside = ["linux-@v.initrd", "kernel-@v.dtb", "System.map-@v"]
    for number, pattern in enumerate((kernel, *beside)):
        define_file(host, repository.url, f"{number}", pattern=pattern, source="file_@v", Path="/boot")
    repository.publish({"file_2": b"content"})
    assert steps(update(host, check_mode=True))[-1].endswith(kernel.replace("@v", "2"))


def test_an_update_says_what_boots_and_keeps_what_the_environment_names(install, repository):
    host = install()
    result = update(host)
    assert not result["reboot_required"] and "starts 1 and not 2" in result["warnings"][0]
    boot(host, state="next", version="2")
    assert info(host)["reboot_required"]
    assert "starts next" in refused(host, "version_protected", state="absent", version="2")
    assert reboot(host.root) == "2"
    repository.publish(loaders.release("3"))
    assert "default" in refused(host, "no_free_slot")
    boot(host, state="good")
    assert update(host)["version"] == "3"


@pytest.mark.parametrize("kind", loaders.KINDS)
def test_each_state(install, kind):
    host = install(kind)
    refused(host, "no_boot_entry", call=boot, state="default", version="2")
    update(host)
    for options, expected in (
        ({"state": "trial", "version": "2"}, ("os_1", "os_2")),
        ({"state": "bad", "entry": "os_2"}, ("os_1", None)),
        ({"state": "next", "entry": "rescue"}, ("os_1", "rescue")),
        ({"state": "automatic"}, ("os_1", None)),
        ({"state": "default", "version": "2"}, ("os_2", None)),
        ({"state": "trial", "version": "2"}, ("os_1", "os_2")),
        ({"state": "automatic"}, ("os_1", None)),
        ({"state": "default", "version": "02"}, ("os_2", None)),
    ):
        result = boot(host, **options)
        assert result["changed"] and entries(host) == expected
        assert (result["default_entry"], result["next_entry"]) == (expected[0], expected[1] or expected[0])
    refused(host, "no_fallback", call=boot, state="bad", version="2")
    refused(host, "invalid_option", call=boot, state="next", entry="a; reset")
    assert [(one["id"], one["default"], one["booted"]) for one in boot(host)["entries"]] == [
        ("os_2", True, False),
        ("os_1", False, True),
    ]


def test_the_module_with_renamed_variables_keeps_grubenv_on_its_blocks(install):
    host = install()
    update(host)
    path = host.path("/boot/grub/grubenv")
    before = path.stat()
    loader = {**host.boot_loader, "default_variable": "stable", "next_variable": "once"}
    check_apply_twice("sysupdate_boot", host.snapshot, root=host.root, boot_loader=loader, state="next", version="2")
    assert variables(host.root) == {"bystander": "a b", "saved_entry": "os_1", "stable": "os_1", "once": "os_2"}
    assert (path.stat().st_ino, path.stat().st_size) == (before.st_ino, 1024)


@pytest.mark.parametrize("kind", loaders.KINDS)
def test_a_damaged_environment_is_refused_and_left_as_it_is(install, kind):
    host = install(kind)
    for device, offset in loaders.U_BOOT.get(kind, [("/boot/grub/grubenv", 0)]):
        with open(host.path(device), "r+b") as file:
            os.pwrite(file.fileno(), b"?", offset + 8)
    refused(host, "invalid_boot_environment", call=boot, state="default")
    refused(host, "invalid_boot_environment")


def test_only_the_copy_that_is_not_in_use_is_written_and_a_torn_one_is_passed_over(install):
    host = install("u-boot-redundant")
    update(host)
    device = host.path("/dev/mmcblk0")
    tool(host.root, "long", "x" * 2000)
    for version in "21":
        before, old = device.read_bytes(), entries(host)
        boot(host, state="default", version=version)
        after = device.read_bytes()
        (start,) = (offset for offset in (0x1000, 0x4000) if before[offset:][:5] != after[offset:][:5])
        assert before[:start] + after[start:][: loaders.SIZE] + before[start + loaders.SIZE :] == after
        for cut in range(start, start + loaders.SIZE, 512):
            device.write_bytes(after[:cut] + before[cut:])
            assert entries(host) in (old, (f"os_{version}", None))
            assert boot(host)["default_entry"] == entries(host)[0]
        device.write_bytes(after)


@pytest.mark.parametrize("kind", ["grub", "u-boot-file"])
def test_a_loader_that_reads_no_journal_finds_what_its_environment_names(install, boot_partition, kind):
    """GRUB's own driver reads the partition while it is mounted, and so as a power cut would leave it."""
    require("grub-fstest")
    host = install(kind)
    image = boot_partition("16M", "mkfs.ext4", "-q")
    update(host)
    boot(host, state="default", version="2")
    for name in ("vmlinuz-2", "initrd.img-2", "grub/grubenv" if kind == "grub" else "uboot.env"):
        found = run("grub-fstest", image, "cat", f"/{name}", text=False).stdout
        assert found == host.path(f"/boot/{name}").read_bytes()


@pytest.mark.parametrize("kind", ["grub", "u-boot-file"])
def test_the_default_changes_on_a_full_partition(install, boot_partition, kind):
    host = install(kind)
    boot_partition("2M", "mkfs.ext2", "-q")
    update(host)
    filled = run("dd", "if=/dev/zero", f"of={host.path('/boot/filler')}", "bs=1K", check=False)
    assert "No space left" in filled.stderr
    boot(host, state="default", version="2")
    assert entries(host) == ("os_2", None)


def test_no_try_is_set_that_grub_could_not_use_up(install, boot_partition):
    host = install()
    boot_partition("128M", "mkfs.btrfs")
    update(host)
    for state in ("next", "trial"):
        assert "btrfs" in refused(host, "no_fallback", call=boot, state=state, version="2")
    assert boot(host, state="default", version="2")["next_entry"] == "os_2"


def test_a_block_device_with_an_offset_from_its_end(install):
    host = install("u-boot-single")
    update(host)
    image, node = host.root.parent / "image", host.path("/dev/mmcblk0")
    image.write_bytes(b"m" * 0x1000 + node.read_bytes()[0x1000:][: loaders.SIZE])
    loop = run("losetup", "--find", "--show", image).stdout.strip()
    try:
        node.unlink()
        os.mknod(node, 0o60600, os.stat(loop).st_rdev)
        host.write("/etc/fw_env.config", "/dev/mmcblk0 -0x2000 0x2000\n")
        boot(host, state="default", version="2")
    finally:
        run("losetup", "--detach", loop)
    expected = loaders.environment_image({"bystander": "a b", "saved_entry": "os_2"})
    assert image.read_bytes() == b"m" * 0x1000 + expected
    assert host.path("/boot/imagefleet/default.env").read_text() == "saved_entry=os_2\n"


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("/dev/mmcblk0 0x1000 0x2000\n", "wrong CRC"),
        ("/dev/mmcblk0 0x1000 0x2000\n/dev/mmcblk0 0x2000 0x2000\n", "overlap"),
        ("/dev/mmcblk0 0x1000 0x2000\n/dev/mmcblk0 0x6000 0x2000\n", "past the device's end"),
    ],
)
def test_a_config_that_does_not_fit_the_device(install, config, cause):
    host = install("u-boot-redundant")
    host.write("/etc/fw_env.config", config)
    assert cause in refused(host, "invalid_boot_environment", call=boot, state="next")


@pytest.mark.parametrize(
    "change",
    [
        {"type": "lilo"},
        {"entry": None},
        {"entry": "os"},
        {"entry": "@v"},
        {"entry": "9os_@v"},
        {"entry": "os_@v_@u"},
        {"entry": "os_$a@v"},
        {"next_variable": "saved_entry"},
        {"next_variable": "a=b"},
        {"shared_directory": "boot"},
        {"entries": "os_@v"},
    ],
)
def test_a_wrong_option_is_named(host, change):
    host.boot_loader = {"type": "grub", "entry": "os_@v", **change}
    assert refused(host, "invalid_option", call=boot).startswith("boot_loader: ")


def test_lvm_and_raid_are_found_at_any_depth(host):
    """This kernel may have neither, so the directories are laid out as sysfs has them."""
    host.write("/sda/sda1/partition", "1\n")
    host.write("/md0/md/level", "raid1\n")
    host.write("/md0/md0p1/partition", "1\n")
    host.write("/dm-0/dm/uuid", "LVM-abc\n")
    host.path("/dm-0/slaves").mkdir()
    host.path("/dm-0/slaves/md0p1").symlink_to("../../md0/md0p1")
    found = [list(stacked_layers(Device(str(host.path(name))))) for name in ("sda/sda1", "md0", "dm-0")]
    assert found == [[], ["RAID"], ["LVM", "RAID"]]
