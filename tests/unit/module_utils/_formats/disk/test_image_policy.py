import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.disk.image_policy import (
    DESIGNATORS,
    parse_image_policy,
)


@pytest.mark.parametrize(
    ("text", "designator", "flags"),
    [
        ("*", "home", "verity signed encrypted unprotected unused absent"),
        ("-", "root", "unused absent"),
        ("~", "root", "absent"),
        (" root = signed + absent ", "root", "signed absent"),
        ("root=signed", "usr", "unused absent"),
        ("root=signed:=absent", "usr", "absent"),
        ("root=signed", "root-verity-sig", "unprotected"),
        ("root=signed+verity", "root-verity", "unprotected"),
        ("root=signed+verity", "root-verity-sig", "unprotected unused absent"),
        ("root=growfs-on", "root", "verity signed encrypted unprotected unused absent growfs-on"),
    ],
)
def test_flags(text, designator, flags):
    assert parse_image_policy(text, "policy").flags(designator) == set(flags.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("signed", "has no ="),
        ("Root=signed", "Did you mean root?"),
        ("root=signed:root=verity", "two rules for root"),
        ("root=signed++absent", "'' is no policy flag"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(FleetError) as caught:
        parse_image_policy(text, "policy")
    assert message in str(caught.value)


@given(st.lists(st.sampled_from([*DESIGNATORS, *"=:+-*~ ", "signed", "open"]) | st.text(max_size=2)).map("".join))
def test_any_text_gives_a_policy_or_our_error(text):
    with contextlib.suppress(FleetError):
        policy = parse_image_policy(text, "policy")
        assert all(policy.flags(designator) for designator in DESIGNATORS)
