import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.text import (
    closest,
    decode_text,
    format_size,
    is_utf8,
    parse_boolean,
)

MARKS = [b"", codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_byte_order_mark_and_any_line_end_give_the_same_lines(encoding, newline):
    text = decode_text(f"\ufeffé{newline}{newline}b{newline}".encode(encoding), "file")
    assert text.lines == ("é", "", "b")
    assert (text.has_bom, text.has_cr, text.has_final_newline) == (True, newline != "\n", True)
    assert encoding.upper().startswith(text.encoding)


def test_only_real_line_ends_split():
    text = decode_text("a\x0cb\u2028c".encode(), "file")
    assert (text.lines, text.has_bom, text.has_final_newline) == (("a\x0cb\u2028c",), False, False)


def test_latin_1_survives_and_can_be_told_from_utf_8():
    lines = decode_text(b"caf\xe9\ncaf\xc3\xa9\n", "file").lines
    assert [is_utf8(line) for line in lines] == [False, True]


@pytest.mark.parametrize(
    ("data", "message"),
    [("a\n".encode("utf-16-le"), "file:1: NUL byte.*UTF-16"), ("a\n".encode("utf-16")[:-1], "file: broken UTF-16")],
)
def test_unreadable_text_names_the_cause(data, message):
    with pytest.raises(FleetError, match=message):
        decode_text(data, "file")


@given(st.sampled_from(MARKS), st.binary())
def test_any_bytes_give_lines_or_our_error(mark, data):
    try:
        assert not {"\0", "\r", "\n"} & set("".join(decode_text(mark + data, "file").lines))
    except FleetError as error:
        assert error.code == "invalid_text"


def test_booleans():
    assert {parse_boolean(word) for word in ("1", "Yes", "y", "TRUE", "t", "on")} == {True}
    assert {parse_boolean(word) for word in ("0", "No", "n", "FALSE", "f", "off")} == {False}
    assert {parse_boolean(word) for word in ("", "2", "enabled")} == {None}


def test_closest_ignores_case_and_keeps_the_right_spelling():
    assert closest("matchpatern", ["Path", "MatchPattern"]) == ["MatchPattern"]
    assert closest("Colour", ["Path", "MatchPattern"]) == []


def test_sizes_keep_the_exact_figure():
    assert [format_size(size) for size in (1023, 3 << 19)] == ["1023 bytes", "1572864 bytes (1.5 MiB)"]
