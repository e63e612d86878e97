from dataclasses import replace

from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning import pinning, review
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Mode
from support.planning import surveyed as host


def pin(*hosts, mode="rollout"):
    """Returns the version of each image, and the hosts' courses."""
    pinned = pinning.pin_versions([replace(one, name=str(n)) for n, one in enumerate(hosts)], Mode(mode))
    return pinned.versions, list(pinned.courses.values())


def targets(*hosts, mode="rollout"):
    return [course.result.outcome if course.result else course.to_version for course in pin(*hosts, mode=mode)[1]]


def test_each_image_gets_the_newest_version_that_all_its_hosts_can_get():
    hosts = [host("1", "2 9 10"), host("1", "2 9"), host("9", "9 10"), host("1", "5", image="other")]
    versions, courses = pin(*hosts)
    assert (versions, targets(*hosts)) == ({"os": "9", "other": "5"}, ["9", "9", "already_current", "5"])
    assert courses[1].warnings == ("it cannot get 10, which holds back every host of os",)


def test_a_host_goes_to_an_older_version_only_when_told():
    assert targets(host("3"), host("1", "2")) == ["already_current", "2"]
    assert targets(host("3", version="2"), host("1", "2")) == ["2", "2"]


def test_each_pin_moves_its_own_host_and_no_other():
    hosts = [host("2", "1 2 3", version="1"), host("1", "2 3", version="2"), host("2", "1 2 3")]
    assert (pin(*hosts)[0], targets(*hosts)) == ({"os": "3"}, ["1", "2", "3"])


def test_a_withdrawn_version_is_not_picked_even_by_an_interrupted_run():
    gone = {"offered": "1"}
    hosts = [host("1", "2", found=gone), host("1", "2", found=gone, trial="2 1 open"), host("2", "1")]
    assert (pin(*hosts)[0], targets(*hosts)) == ({"os": "1"}, ["already_current"] * 3)


def test_stepping_stones_are_those_on_the_way_in_either_direction():
    via = ("1", "3", "4", "9")
    hosts = [host("1", "3 4 5", via=via), host("5", "2 3 4 5", via=via, version="2"), host("1", "4 5", via=via)]
    courses = pin(*hosts, host("3", "3 4 5", via=via, trial="3 1 open"))[1]
    ways = [course.result.error if course.result else " ".join(course.goal.path) for course in courses]
    assert ways == ["3 4 5", "4 3 2", "version_unavailable", "3 4 5"]


def test_a_rollback_to_a_pin_is_done_once_and_a_pin_that_forbids_it_is_named():
    both = {"installed": "1 2"}
    back = [host("2", found=both, version="1"), host("1", found={"installed": "0 1"}, version="1")]
    assert targets(*back, mode="rollback") == ["1", "already_current"]
    standing, other = pin(host("2", found=both, version="2"), host("1", version="2"), mode="rollback")[1]
    assert "rollout_version" in standing.result.reason and other.result.outcome == "already_current"


def test_an_unfinished_trial_keeps_its_version_though_a_newer_one_is_out():
    versions, courses = pin(host("2", "2 3", trial="2 1 open"), host("1", "2 3"))
    assert versions == {"os": "2"} and [(one.from_version, one.goal.path) for one in courses] == [("1", ("2",))] * 2


def test_a_host_left_drained_on_its_old_version_can_take_the_fix():
    assert targets(host("1", "2 3", found={"rejected": "2"}, trial="2 1 returning")) == ["3"]


def test_with_no_record_of_a_rollout_a_rollback_takes_only_the_newest_hosts_back_and_only_once():
    first = [host("3", found={"installed": "1 2 3"}), host("2", found={"installed": "1 2"}), host("3")]
    assert targets(*first, mode="rollback") == ["2", "already_current", "failed"]
    second = [host("2", found={"installed": "1 2 3", "rejected": "3"}), host("2", found={"installed": "1 2"})]
    assert targets(*second, mode="rollback") == ["already_current"] * 2


def test_a_machine_with_two_names_is_refused_under_both():
    one = host("1", "2", name="web1")
    one = replace(one, survey=replace(one.survey, identity="same"))
    first, second = review.without_aliases([one, replace(one, name="www")])
    assert not first.result and second.result.reason.startswith("web1 and www are one machine")
