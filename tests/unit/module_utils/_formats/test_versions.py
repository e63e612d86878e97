import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.versions import (
    compare_versions,
    is_valid_version,
    newest_version,
    sort_versions,
    version_from_yaml,
    version_key,
)
from support.systemd import run_systemd

RISING = ["~", "", "a", "0", "1~rc1", "1", "1-1", "1^1", "1.a", "1.0", "1.9", "1.10", "1A", "1a", "2", "10"]
PIECES = st.lists(st.sampled_from([*"~-^._+,:0129abB", "00", "10", "rc", "é", "9" * 25]), max_size=6).map("".join)


def systemd_order(pairs):
    script = (
        'while IFS="|" read -r a b; do systemd-analyze compare-versions -- "$a" "$b" >/dev/null 2>&1; echo $?; done'
    )
    statuses = run_systemd("sh", "-c", script, input="".join(f"{a}|{b}\n" for a, b in pairs), timeout=500).stdout
    return [{"0": 0, "11": 1, "12": -1}[status] for status in statuses.split()]


def test_the_listed_versions_rise():
    for older, newer in itertools.combinations(RISING, 2):
        assert (compare_versions(older, newer), compare_versions(newer, older)) == (-1, 1), (older, newer)
    assert sort_versions(reversed(RISING)) == RISING
    assert newest_version(RISING) == "10"
    assert newest_version([]) is None


def test_order_is_that_of_systemd():
    pairs = list(itertools.pairwise(RISING))

    # Versions that differ at once say little, so each pair shares its start.
    @settings(max_examples=4 * settings().max_examples)
    @given(PIECES, PIECES, PIECES)
    def collect(start, left, right):
        # After a tilde systemd compares the end of a string with a raw char, whose sign depends on the processor.
        if "~é" not in f"{start}{left} {start}{right}":
            pairs.append((start + left, start + right))

    collect()
    verdicts = zip(pairs, systemd_order(pairs), strict=True)
    assert [(pair, verdict) for pair, verdict in verdicts if compare_versions(*pair) != verdict] == []


def test_equal_spellings_share_a_key_and_keep_one_order():
    assert len({version_key("1.1"), version_key("1.01"), version_key("01.1")}) == 1
    for spellings in itertools.permutations(["1.1", "1.01", "01.1"]):
        assert sort_versions(spellings) == ["01.1", "1.01", "1.1"]
        assert newest_version(spellings) == "1.1"


@given(st.text(), st.text())
def test_any_two_strings_compare(left, right):
    assert compare_versions(left, right) == -compare_versions(right, left)


def test_numbers_have_no_size_limit():
    assert compare_versions("9" * 5000, "1" + "0" * 5000) == -1


def test_valid_versions():
    assert all(map(is_valid_version, ["1", "3~rc1", "1^git2", "a_b+c,d-e.f", "9" * 255]))
    assert not any(map(is_valid_version, ["", ".", "..", "1/2", "1 2", "1\n", "é", "1:2", "9" * 256]))


def test_yaml_integers_and_strings_are_versions():
    assert [version_from_yaml(value, "version") for value in (0, 47, "1.10")] == ["0", "47", "1.10"]


@pytest.mark.parametrize(("value", "advice"), [(1.1, "Quote it"), (True, "Quote it"), ([1], "Quote"), (None, "null")])
def test_other_yaml_values_are_refused(value, advice):
    with pytest.raises(FleetError, match=advice):
        version_from_yaml(value, "version")
