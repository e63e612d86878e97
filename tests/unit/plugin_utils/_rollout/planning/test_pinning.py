from ansible_collections.imagefleet.linux.plugins.module_utils._trial.protocol import (
    Phase,
    SurveyResult,
    UnfinishedTrial,
)
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.planning import pinning
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.run_state import HostState
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.host import Wishes
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import Mode


def host(running, obtainable="", *, installed="", rejected="", offered=None, trial=None, image="os", **wishes):
    here = (installed or running).split()
    offered = (obtainable if offered is None else offered).split()
    survey = SurveyResult(image, running, here, here, obtainable.split(), offered, rejected.split(), trial=trial)
    return HostState("name", wishes=Wishes(**wishes), survey=survey, from_version=running, running_version=running)


def trial(version, previous, phase):
    return UnfinishedTrial(version, previous, Phase(phase), None)


def pin_versions(hosts, mode):
    return pinning.pin_versions(hosts, Mode(mode))


def targets(hosts):
    return [each.outcome or each.to_version for each in hosts]


def test_each_image_gets_the_newest_version_that_all_its_hosts_can_get():
    hosts = [host("1", "2 9 10"), host("1", "2 9"), host("9", "9 10"), host("1", "5", image="other")]
    assert pin_versions(hosts, "rollout") == {"os": "9", "other": "5"}
    assert targets(hosts) == ["9", "9", "already_current", "5"]
    assert hosts[1].warnings == ("it cannot get 10, which holds back every host of os",)


def test_a_host_goes_to_an_older_version_only_when_told():
    unasked, asked = [host("3"), host("1", "2")], [host("3", version="2"), host("1", "2")]
    pin_versions(unasked, "rollout")
    pin_versions(asked, "rollout")
    assert (targets(unasked), targets(asked)) == (["already_current", "2"], ["2", "2"])


def test_each_pin_moves_its_own_host_and_no_other():
    hosts = [host("2", "1 2 3", version="1"), host("1", "2 3", version="2"), host("2", "1 2 3")]
    assert pin_versions(hosts, "rollout") == {"os": "3"} and targets(hosts) == ["1", "2", "3"]


def test_a_withdrawn_version_is_not_picked_even_by_an_interrupted_run():
    hosts = [host("1", "2", offered="1"), host("1", "2", offered="1", trial=trial("2", "1", "armed")), host("2", "1")]
    assert pin_versions(hosts, "rollout") == {"os": "1"}
    assert [each.outcome or each.route for each in hosts] == ["already_current", "withdraw", "already_current"]


def test_stepping_stones_are_those_on_the_way_in_either_direction():
    via = ("1", "3", "4", "9")
    hosts = [host("1", "3 4 5", via=via), host("5", "2 3 4 5", via=via, version="2"), host("1", "4 5", via=via)]
    hosts.append(host("3", "3 4 5", via=via, trial=trial("3", "1", "running")))
    pin_versions(hosts, "rollout")
    ways = [each.error or " ".join((each.new_version, *each.stones)) for each in hosts]
    assert ways == ["3 4 5", "4 3 2", "version_unavailable", "3 4 5"]


def test_a_rollback_to_a_pin_is_done_once_and_a_pin_that_forbids_it_is_named():
    back = [host("2", installed="1 2", version="1"), host("1", installed="0 1", version="1")]
    pin_versions(back, "rollback")
    assert targets(back) == ["1", "already_current"]
    standing = [host("2", installed="1 2", version="2"), host("1", version="2")]
    pin_versions(standing, "rollback")
    assert targets(standing) == ["failed", "already_current"] and "rollout_version" in standing[0].reason


def test_an_unfinished_trial_keeps_its_version_though_a_newer_one_is_out():
    hosts = [host("2", "2 3", trial=trial("2", "1", "running")), host("1", "2 3")]
    assert pin_versions(hosts, "rollout") == {"os": "2"}
    assert [(each.route, each.from_version) for each in hosts] == [("verify", "1"), ("update", "1")]


def test_a_host_left_drained_on_its_old_version_can_take_the_fix():
    hosts = [host("1", "2 3", rejected="2", trial=trial("2", "1", "rejected"))]
    pin_versions(hosts, "rollout")
    assert (hosts[0].route, hosts[0].to_version, hosts[0].in_trial) == ("update", "3", False)


def test_a_rollback_takes_only_the_newest_hosts_back_and_only_once():
    first = [host("3", installed="1 2 3"), host("2", installed="1 2"), host("3")]
    pin_versions(first, "rollback")
    assert targets(first) == ["2", "already_current", "failed"]
    second = [host("2", installed="1 2 3", rejected="3"), host("2", installed="1 2")]
    pin_versions(second, "rollback")
    assert targets(second) == ["already_current"] * 2
