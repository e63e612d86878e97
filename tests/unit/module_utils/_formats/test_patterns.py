import contextlib
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.patterns import Fields, parse_pattern


def test_all_wildcards_there_and_back():
    pattern = parse_pattern("@@@v_@u_@f_@a_@g_@r_@t_@m_@s_@d_@l_@h.raw")
    fields = Fields("1.0~rc1", UUID(int=255), 0xF0, True, False, True, 17, 0o55, 4096, 1, 2, "ab" * 32)
    name = f"@1.0~rc1_{255:032x}_f0_1_0_1_17_055_4096_1_2_{'ab' * 32}.raw"
    assert pattern.format(fields) == name and pattern.match(name) == fields


@pytest.mark.parametrize(
    ("pattern", "name", "version"),
    [
        ("a_@v.raw", "a_1.2.raw", "1.2"),
        ("a_@v.raw", "a_1.raw.xz", None),
        ("a_@v.raw", "a_9.raw1.raw", None),
        ("a_@v.raw", "a_.raw", None),
        ("a_@v.raw", "ba_1.raw", None),
        ("a_@v.raw", "a_1:2.raw", None),
        ("a_@v", "a_1/2", None),
        ("a_@v", "a_1\n", None),
        ("@v/x", "../x", None),
        ("a_@v/x.raw", "a_1/x.raw", "1"),
        ("**/a_@v.raw", "x/y/a_1.raw", "1"),
        ("a_@v_@m", "a_1_777", None),
        ("a_@v_@r", "a_1_yes", "1"),
        ("a_@v_@s", "a_1_" + "9" * 20, None),
    ],
)
def test_matching(pattern, name, version):
    fields = parse_pattern(pattern).match(name)
    assert (fields and fields.version) == version


@pytest.mark.parametrize(
    "text", ["a", "@v@u", "@v_@v", "@v_@x", "@v@", "a*@v", "ä@v", "/@v", "@v/", "a/../@v", "**/a/@v"]
)
def test_bad_patterns(text):
    with pytest.raises(FleetError, match="no valid pattern"):
        parse_pattern(text)


def test_the_longest_pattern():
    longest = "@@" * 2047 + "@v"
    assert parse_pattern(longest).match("@" * 2047 + "1").version == "1"
    with pytest.raises(FleetError, match="limit of 4096 characters"):
        parse_pattern(f"{longest}.")


@given(st.lists(st.sampled_from([*"@/._-*%", "@v", "@u", "@f", "@m", "**/"])).map("".join) | st.text(), st.text())
def test_no_input_raises_another_error(text, name):
    with contextlib.suppress(FleetError):
        pattern = parse_pattern(text)
        fields = pattern.match(name)
        assert fields is None or "/" not in fields.version
