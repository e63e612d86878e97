import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._formats.patterns import parse_pattern
from ansible_collections.imagefleet.linux.plugins.module_utils._publish.releases import (
    beyond_newest,
    find_releases,
    mentions_version,
    seems_versioned,
)


@pytest.mark.parametrize(
    ("patterns", "names", "count", "outdated"),
    [
        ("@v.raw @v.verity.raw", "2.raw 2.verity.raw 3.raw 3.verity.raw", 1, "2"),
        ("@v.verity.raw @v.raw", "2.raw 2.verity.raw 3.raw 3.verity.raw 4.verity.raw", 1, "2"),
        ("@v.raw", "2.raw 3.raw 3.verity.raw 4.verity.raw 3_arm64.raw 3bak.raw latest.raw", 1, "2"),
        ("@v.raw @v.efi", "2.raw 2.efi 2.old.raw 2.old.efi 9.raw", 1, ""),
        ("@v.raw", "1-stable.raw 2-stable.raw", 1, "1-stable"),
        ("@v.raw", "1.raw 1.1.raw 2~rc1.raw 2.raw", 2, "1 1.1"),
        ("@v.raw @v.efi", "1.raw 1.efi 2.raw 2.efi 3.raw 3.efi 4.raw 5.raw", 2, "1"),
        ("@v.raw @v.efi", "0.raw 1.raw 1.efi 2.raw", 2, ""),
        ("@v.raw @v.efi", "1.raw 1.efi 1.1.raw 1.01.efi", 1, "1"),
        ("os_@v tool_@v", "os_1 os_2 tool_7 tool_8", 1, "1 7"),
        ("@v.raw.xz @v.raw.zst @v.efi", "1.raw.xz 1.efi 2.raw.zst 2.efi", 1, "1"),
    ],
)
def test_which_releases_are_beyond_the_newest(patterns, names, count, outdated):
    releases = find_releases(dict.fromkeys(names.split(), "0" * 64), [parse_pattern(text) for text in patterns.split()])
    assert [release.version for release, _oldest_kept in beyond_newest(releases, count)] == outdated.split()


def test_names_without_a_pattern():
    names = ["os_2.raw", "2", "os-v2_x86-64.raw", "os_1.2.raw", "os_2.1.raw", "os_12.raw", "k3s_x86-64.raw", "README"]
    assert list(filter(seems_versioned, names)) == names[:6]
    assert [name for name in names if mentions_version(name, "2")] == names[:3]
