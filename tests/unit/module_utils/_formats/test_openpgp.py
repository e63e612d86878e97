import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.openpgp import (
    Keyring,
    describe_keys,
    merge_keys,
    read_signatures,
)
from ansible_collections.imagefleet.linux.plugins.module_utils._system.openpgp.validity import fault_of, signers_in
from support.downloads import refusal

BEGIN, END = (f"-----{edge} PGP PUBLIC KEY BLOCK-----\n".encode() for edge in ("BEGIN", "END"))


def test_copies_of_a_key_become_one_that_gnupg_reads(signer):
    binary, armoured = signer.keyring.read_bytes(), signer.gpg("--armor", "--export", text=False).stdout
    merged = merge_keys({"binary": binary, "armoured": armoured})
    assert merged == merge_keys({"one": binary}) == merge_keys({"again": merged, "empty": b""})
    assert signer.gpg("--show-keys", input=merged, text=False).stdout.count(signer.key_id.encode()) == 1
    fingerprint = signer.gpg("--list-keys").stdout.splitlines()[3].strip()
    assert describe_keys(merged) == {fingerprint: [signer.key_id]}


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


@given(st.data())
def test_no_damage_to_a_key_or_a_signature_raises_anything_but_our_error(signer, data):
    damaged = bytearray(signer.keyring.read_bytes())
    for position in data.draw(st.lists(st.integers(0, len(damaged) - 1), max_size=4)):
        damaged[position] = data.draw(st.integers(0, 255))
    for signature in read_signatures(bytes(damaged)):
        fault_of(signature)
    with contextlib.suppress(FleetError):
        for one in signers_in(Keyring({"keys": bytes(damaged)})):
            one.fault(())
