from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.pinning import pin_versions
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.run_state import HostRecord


def host(running, obtainable="", *, installed="", rejected="", trial=None, image="os", **fields):
    lists = {"obtainable": obtainable, "installed": installed or running, "rejected": rejected}
    lists["whole"] = lists["installed"]
    survey = {"image": image, "trial": trial, **{key: words.split() for key, words in lists.items()}}
    return HostRecord("name", survey=survey, from_version=running, running_version=running, **fields)


def trial(version, previous, phase):
    return {"version": version, "previous": previous, "phase": phase, "guard": None}


def targets(hosts):
    return [each.outcome or each.to_version for each in hosts]


def test_each_image_gets_the_newest_version_that_all_its_hosts_can_get():
    hosts = [host("1", "2 9 10"), host("1", "2 9"), host("9", "9 10"), host("1", "5", image="other")]
    assert pin_versions(hosts, "rollout") == {"os": "9", "other": "5"}
    assert targets(hosts) == ["9", "9", "already_current", "5"]
    assert hosts[1].warnings == ["it cannot get 10, which holds back every host of os"]


def test_a_host_goes_to_an_older_version_only_when_told():
    unasked, asked = [host("3"), host("1", "2")], [host("3", wanted_version="2"), host("1", "2")]
    pin_versions(unasked, "rollout")
    pin_versions(asked, "rollout")
    assert (targets(unasked), targets(asked)) == (["already_current", "2"], ["2", "2"])


def test_two_wishes_for_one_image_fail_its_hosts():
    hosts = [host("1", "2 3", wanted_version="2"), host("1", "2 3", wanted_version="3")]
    assert pin_versions(hosts, "rollout") == {} and targets(hosts) == ["failed", "failed"]


def test_an_unfinished_trial_keeps_its_version_though_a_newer_one_is_out():
    hosts = [host("2", "2 3", trial=trial("2", "1", "running")), host("1", "2 3")]
    assert pin_versions(hosts, "rollout") == {"os": "2"}
    assert [(each.start_at, each.from_version) for each in hosts] == [("verify", "1"), ("start", "1")]


def test_a_host_left_drained_on_its_old_version_can_take_the_fix():
    hosts = [host("1", "2 3", rejected="2", trial=trial("2", "1", "rejected"))]
    pin_versions(hosts, "rollout")
    assert (hosts[0].start_at, hosts[0].to_version, hosts[0].down) == ("start", "3", True)


def test_a_rollback_takes_only_the_newest_hosts_back_and_only_once():
    first = [host("3", installed="1 2 3"), host("2", installed="1 2"), host("3")]
    pin_versions(first, "rollback")
    assert targets(first) == ["2", "already_current", "failed"]
    second = [host("2", installed="1 2 3", rejected="3"), host("2", installed="1 2")]
    pin_versions(second, "rollback")
    assert targets(second) == ["already_current"] * 2
