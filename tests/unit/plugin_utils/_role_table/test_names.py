import pytest

from ansible_collections.imagefleet.linux.plugins.plugin_utils._role_table.names import near_misses
from ansible_collections.imagefleet.linux.plugins.plugin_utils._role_variables import INPUTS

OWN = """owner ticket team notes note node code vip boot reason cause region date user host id name stage status timeout
retries post_tasks pre_tasks wait_tasks min_down version_id component_id window_owner verify enabled strategy"""


def sure(name):
    return [miss.meant for miss in near_misses([name], INPUTS) if miss.is_sure]


@pytest.mark.parametrize("name", sorted(INPUTS))
def test_a_letter_that_is_left_out_doubled_or_swapped_is_a_slip(name):
    for at in range(0, len(name) - 1, 3):
        head, (first, second), tail = name[:at], name[at : at + 2], name[at + 2 :]
        for typed in {head + middle + tail for middle in (second, first * 2 + second, second + first)} - INPUTS:
            assert sure(typed), typed
    assert sure(name.upper()) == sure(name.replace("_", "-")) == sure(f"{name}s") == [name]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("rollout_health_check", "rollout_health_checks"),
        ("rollout_healthcheck", "rollout_health_checks"),
        ("rollout_window", "rollout_windows"),
        ("rollout_versiom", "rollout_version"),
        ("rollout_timeout_reboot", "rollout_reboot_timeout"),
        ("sysext_imgaes", "sysext_images"),
    ],
)
def test_a_slip_is_taken_for_the_name_that_was_meant(typed, meant):
    assert sure(typed) == [meant]


def test_an_operators_own_names_are_no_slips():
    assert [word for word in OWN.split() if sure(f"rollout_{word}")] == []
