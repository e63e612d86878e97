import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.disk.image_policy import parse_image_policy
from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.state.dissect import dissect
from ansible_collections.imagefleet.linux.plugins.module_utils._sysext.state.sidecars import Sidecars
from support.extensions import VerityKey, make_verity_gpt
from support.host import MIB, Disk

ANY = parse_image_policy("*", "policy")
NOTHING_BESIDE = Sidecars(None, {}, {})
JSON = st.recursive(st.none() | st.integers() | st.text() | st.just("ab" * 32), st.lists, max_leaves=3)


@pytest.fixture(scope="module")
def signed(tmp_path_factory):
    directory = tmp_path_factory.mktemp("signed")
    return make_verity_gpt(directory / "a.raw", "a", key=VerityKey(directory, "key"))


def test_the_root_hash_comes_from_the_signature_or_the_uuids(signed, tmp_path):
    for image, has_signature in ((signed, True), (make_verity_gpt(tmp_path / "a.raw", "a"), False)):
        (volume,) = dissect(str(image), NOTHING_BESIDE, ANY).volumes
        halves = [partition["uuid"] for partition in Disk(image).partitions()[:2]]
        assert volume.verity.root_hash == "".join(halves).replace("-", "").lower()
        assert bool(volume.verity.signature) == has_signature


def test_a_root_hash_beside_the_image_must_be_the_signed_one(signed):
    with pytest.raises(FleetError, match="its signature partition is for"):
        dissect(str(signed), Sidecars(None, {"root": "ab" * 32}, {}), ANY)


@given(
    place=st.sampled_from([446, 512, 1024, MIB + 1024, 4 * MIB]),
    damage=st.binary() | st.fixed_dictionaries({"rootHash": JSON, "signature": JSON}).map(json.dumps).map(str.encode),
    length=st.none() | st.integers(0, 6 * MIB),
)
def test_a_damaged_image_keeps_its_verity_or_gives_our_error(signed, place, damage, length):
    content = bytearray(signed.read_bytes())
    assert content[4 * MIB :].startswith(b'{"rootHash"')
    content[place : place + len(damage) + 1] = damage + b"\0"
    image = signed.with_name("damaged.raw")
    image.write_bytes(content[:length])
    with contextlib.suppress(FleetError):
        assert dissect(str(image), NOTHING_BESIDE, ANY).volumes[0].verity
