import contextlib
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.definitions.parser import Reader
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.definitions.schema import TRANSFER_SETTINGS
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.definitions.transfer import build_transfer
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.definitions.writer import render_definition

VALID = "[Source]\nType=url-file\nPath=http://a.invalid/\nMatchPattern=a_@v\n[Target]\nPath=/srv\n"
pieces = st.sampled_from(
    [*"%\\@/ 0189²#;=[]\n\r\t\x85\u2028", "%A", "%%", "@v", "0x", "\\x00", "..", "partition", "auto"]
)
values = st.lists(pieces | st.text(max_size=3), max_size=6).map("".join)
yaml_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | values,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(values, inner, max_size=2),
    max_leaves=3,
)
many = settings(max_examples=settings().max_examples * 5)


def load(data):
    warnings = []
    read = Reader(TRANSFER_SETTINGS, lambda letter: letter, warnings.append).read([("a.transfer", data)])
    return build_transfer("a.transfer", None, read, {}, warnings.append)


@many
@given(
    st.lists(st.tuples(st.sampled_from(TRANSFER_SETTINGS), values), max_size=3), st.just(b"") | st.binary(max_size=20)
)
def test_no_file_raises_another_error(assignments, tail):
    text = VALID + "".join(f"[{setting.section}]\n{setting.key}={value}\n" for setting, value in assignments)
    try:
        assert load(text.encode() + tail).target.match_pattern
    except FleetError as error:
        assert str(error).startswith("a.transfer")


@many
@given(st.sampled_from(TRANSFER_SETTINGS), yaml_values)
def test_no_value_from_yaml_raises_another_error_or_sets_another_key(setting, value):
    option = {setting.option: value}
    options = option if setting.section == "Transfer" else {setting.section.lower(): option}
    with contextlib.suppress(FleetError):
        data = render_definition(options, TRANSFER_SETTINGS, "a", lambda warning: None)
        read = Reader(TRANSFER_SETTINGS, lambda letter: letter, lambda warning: None).read([("a", data)])
        assert set(read.places) <= {(setting.section, setting.option)}


@given(values)
def test_text_stays_text(text):
    path = f"/{text}/end"
    with contextlib.suppress(FleetError):
        options = {"specifiers": "none", "target": {"path": path}}
        assert load(VALID.encode() + render_definition(options, TRANSFER_SETTINGS, "a", print)).target.path == path


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("MinimumVersion", "MinVersion"),
        ("MnVersion", "MinVersion"),
        ("ProtectedVersion", "ProtectVersion"),
        ("ProtectVersions", "ProtectVersion"),
        ("InstanceMax", "InstancesMax"),
        ("PartitionType", "MatchPartitionType"),
        ("RequiredFeatures", "RequisiteFeatures"),
        ("Verfiy", "Verify"),
        ("MaxVersion", None),
        ("max_version", None),
        ("InstancesMin", None),
        ("UnprotectVersion", None),
        ("NoVerify", None),
        ("PartitionAuto", None),
        ("MatchPartitionUUID", None),
        ("MismatchPattern", None),
        ("X-Compress", None),
    ],
)
def test_a_key_is_suggested_only_if_it_means_the_same(key, meant):
    said = []
    try:
        Reader(TRANSFER_SETTINGS, str, said.append).read([("a.transfer", f"[Transfer]\n{key}=2\n".encode())])
    except FleetError as error:
        said.append(str(error))
    assert f"a.transfer:2: unknown key {key}=" in said[0]
    assert re.findall(r"Write (\S+)=", said[0]) == ([meant] if meant else [])


def test_nor_is_an_option_with_another_meaning():
    with pytest.raises(FleetError, match="There are"):
        render_definition({"max_version": "2"}, TRANSFER_SETTINGS, "a", print)
