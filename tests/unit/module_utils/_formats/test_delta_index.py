import contextlib
from array import array

from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.delta_index import (
    MAX_IMAGE_SIZE,
    format_index,
    parse_index,
)
from support.downloads import refusal, sha256


def index(image_size=9000, lengths=(700, 0, 20), hashes=bytes(range(16))):
    digests = {"payload_sha256": sha256(b"payload"), "image_sha256": sha256(b"image")}
    return format_index(image_size=image_size, lengths=array("H", lengths), hashes=hashes, **digests)


def test_an_index_reads_back():
    parsed = parse_index(index(), "index")
    assert (parsed.header.image_size, parsed.header.image_sha256) == (9000, sha256(b"image"))
    assert (list(parsed.lengths), parsed.hashes.tobytes()) == ([700, 0, 20], bytes(range(16)))


def test_an_index_that_contradicts_itself_is_refused():
    for data in (index(image_size=4096), index(image_size=20_000), index(hashes=bytes(8)), b"IFDELTA2" + index()[8:]):
        refusal("invalid_index", parse_index, data, "index")
    refusal("limit_exceeded", parse_index, index(image_size=MAX_IMAGE_SIZE + 1), "index")


@given(st.lists(st.tuples(st.integers(0, 120), st.binary(max_size=2)), max_size=4))
def test_no_input_raises_anything_but_our_error(edits):
    data = bytearray(index())
    for position, replacement in edits:
        data[position : position + 1] = replacement
    with contextlib.suppress(FleetError):
        parsed = parse_index(data, "index")
        assert len(parsed.hashes) == sum(map(bool, parsed.lengths))
