import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.openpgp import merge_keys
from support.downloads import refusal

BEGIN, END = (f"-----{edge} PGP PUBLIC KEY BLOCK-----\n".encode() for edge in ("BEGIN", "END"))


def test_copies_of_a_key_become_one_that_gnupg_reads(signer):
    binary, armoured = signer.keyring.read_bytes(), signer.gpg("--armor", "--export", text=False).stdout
    merged = merge_keys({"binary": binary, "armoured": armoured})
    assert merged == merge_keys({"one": binary}) == merge_keys({"again": merged, "empty": b""})
    assert signer.gpg("--show-keys", input=merged, text=False).stdout.count(signer.key_id.encode()) == 1


@pytest.mark.parametrize("data", [b"<html>", BEGIN + b"\nbWFu\n", BEGIN + b"\n!!\n" + END, b"\x99\x01", b"\xb4\x01a"])
def test_what_is_no_key_is_named(data):
    assert "release.gpg" in refusal("invalid_keyring", merge_keys, {"release.gpg": data})


PIECES = [
    BEGIN,
    END,
    b"\n",
    b"mAEE",
    b"=",
    b"\x98\x01\x04",
    b"\xc2\x02\x04\x20",
    b"\xb4\x01a",
    b"\0\0\0\x10\2\1\0\0KBXf",
]


@given(st.lists(st.one_of(st.sampled_from(PIECES), st.binary(max_size=4))).map(b"".join))
def test_no_input_raises_anything_but_our_error(data):
    with contextlib.suppress(FleetError):
        merged = merge_keys({"keys": data})
        assert merge_keys({"keys": merged}) == merged
