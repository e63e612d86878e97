import math
import sys
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning.waves import Member, plan_waves
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.amounts import parse_amount

DOMAINS = st.sampled_from(["a", "b", "c", "d"])
SIZES = st.lists(st.one_of(st.integers(1, 9), st.integers(1, 100).map("{}%".format)), min_size=1, max_size=4)
FLEETS = st.lists(
    st.tuples(st.none() | DOMAINS, st.sampled_from(["web", "db"]), st.tuples(st.integers(0, 2))), max_size=60
).map(lambda rows: [Member(f"h{number}", *row) for number, row in enumerate(rows)])


def plan(members, sizes, limit=1, down=None):
    room = {member.domain: limit - (down or {}).get(member.domain, 0) for member in members}
    return plan_waves(members, [parse_amount(size, "size") for size in sizes], room)


@given(FLEETS, SIZES, st.integers(1, 4), st.dictionaries(DOMAINS, st.integers(0, 4)))
def test_each_host_appears_once_and_no_wave_breaks_a_limit(members, sizes, limit, down):
    result = plan(members, sizes, limit, down)
    by_name = {member.name: member for member in members}
    planned = [name for wave in result.waves for name in wave]
    assert sorted(planned) == sorted(by_name)
    assert [by_name[name].rank for name in planned] == sorted(by_name[name].rank for name in planned)
    for number, wave in enumerate(result.waves):
        domains = Counter(by_name[name].domain for name in wave if by_name[name].domain)
        # The scheduler holds back the one host of a domain that has no room.
        assert wave and all(count <= max(1, limit - down.get(domain, 0)) for domain, count in domains.items())
        assert len({by_name[name].rank for name in wave}) == 1
        size = sizes[min(number, len(sizes) - 1)]
        most = size if isinstance(size, int) else math.ceil(int(size[:-1]) * len(members) / 100)
        per_image = Counter(by_name[name].image for name in wave)
        assert (max(per_image.values()) if number == 0 else len(wave)) <= most


def test_waves_are_as_large_as_asked_where_no_limit_binds():
    waves = plan([Member(f"h{number}") for number in range(100)], [1, "10%", "25%"]).waves
    assert [len(wave) for wave in waves] == [1, 10, 25, 25, 25, 14]


def test_each_image_has_a_canary():
    members = [Member("w1", image="web"), Member("w2", image="web"), Member("d1", image="db")]
    assert plan(members, [1, "100%"]).waves == [["w1", "d1"], ["w2"]]
    assert plan(members, ["100%"]).canaries == 0


@pytest.mark.parametrize(
    "domain_of", [lambda n: None, lambda n: "one", str, lambda n: str(n % 40), lambda n: str(n % 2 * n)]
)
@pytest.mark.parametrize("sizes", [[1], [1, "10%", "100%"]])
def test_ten_thousand_hosts_plan_in_linear_time(domain_of, sizes):
    def lines_run(count):
        members = [Member(f"h{number}", domain_of(number)) for number in range(count)]
        lines = 0

        def trace(*event):
            nonlocal lines
            lines += 1
            return trace

        earlier = sys.gettrace()
        sys.settrace(trace)
        try:
            plan(members, sizes, limit=2)
        finally:
            sys.settrace(earlier)
        return lines

    assert lines_run(10_000) < 10.5 * lines_run(1_000)


@pytest.mark.parametrize("size", [0, "0%", -1, 1.5, "101%", "ten", True, None, ""])
def test_a_senseless_size_is_refused(size):
    with pytest.raises(FleetError, match="no number of hosts"):
        parse_amount(size, "rollout_waves")
