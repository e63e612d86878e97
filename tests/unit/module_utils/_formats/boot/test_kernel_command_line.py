import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.boot.kernel_command_line import (
    leaves_choice_to_systemd,
)


@pytest.mark.parametrize(
    ("mount", "text", "expected"),
    [
        ("root", "quiet", True),
        ("root", "root=gpt-auto rw", True),
        ("root", "root=/dev/gpt-auto-root", True),
        ("root", "root=/dev/disk/by-designator/root", True),
        ("usr", "root=PARTLABEL=data mount.usr=dissect", True),
        ("usr", "root=PARTLABEL=data mount.usr=/dev/disk/by-designator/usr", True),
        ("root", "root=PARTLABEL=os_2", False),
        ("root", "roothash=ab12", False),
        ("usr", "root=/dev/gpt-auto-root usrhash=ab12", False),
        ("usr", "mount.usr=dissect systemd.image_filter=usr=os_2", False),
    ],
)
def test_whether_a_kernel_mounts_the_newest_partition_and_not_its_own(mount, text, expected):
    assert leaves_choice_to_systemd(text, [mount], "2") is expected
