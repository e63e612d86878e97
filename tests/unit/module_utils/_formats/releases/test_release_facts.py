import datetime
import itertools
import json

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.releases.facts import (
    Facts,
    Recall,
    format_facts,
    merge_facts,
    parse_facts,
)
from support.docs_pages import blocks_of
from support.tools import CHECKOUT

[EXAMPLE] = (block.text for block in blocks_of(CHECKOUT / "docs/release-facts.md") if block.language == "json")


def test_the_example_of_the_manual_is_read_and_written():
    facts = parse_facts(EXAMPLE.encode(), "facts")
    assert (facts.revoked, facts.stepping_stones, list(facts.withheld)) == (["5"], ("4",), ["tools_5.raw"])
    assert facts.published["4"] == datetime.datetime(2027, 3, 1, 9, 30, tzinfo=datetime.timezone.utc)
    assert json.loads(format_facts(facts)) == json.loads(EXAMPLE)


@pytest.mark.parametrize(
    "change",
    [
        {"format": 2},
        {"serial": "7"},
        {"published": {"4": "2027-13-01T00:00:00Z"}},
        {"published": {"4": 0}},
        {"recalls": {"a b": {"revoked": True, "serial": 1, "files": {}}}},
        {"recalls": {"5": {"revoked": True, "serial": 1, "files": {"../outside": None}}}},
        {"recalls": {"5": []}},
        {"stepping-stone": [4]},
    ],
)
def test_a_wrong_file_is_refused_by_name(change):
    with pytest.raises(FleetError, match=r"^there is not a file of release facts"):
        parse_facts(json.dumps(json.loads(EXAMPLE) | change).encode(), "there")


def test_only_a_later_word_lifts_a_recall_in_whatever_order_files_are_seen():
    files = [
        Facts(serial=1),
        Facts(serial=2, recalls={"1.1": Recall(True, 2), "2": Recall(True, 2)}),
        Facts(serial=3, recalls={"1.01": Recall(False, 3)}),
        Facts(serial=4, stepping_stones=("1",)),
    ]
    for order in itertools.permutations(files):
        merged = merge_facts([merge_facts(order[:2]), *order[2:]])
        assert (merged.serial, merged.revoked, merged.stepping_stones) == (4, ["2"], ("1",))
