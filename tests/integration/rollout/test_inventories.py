"""Variables that differ by host, plays with keywords of their own, and hosts that are lost or sick from the start."""

import pytest

from support.fleet import ROLE, events, note, unreachable
from support.interpreters import ansible_programs, find_python
from support.tools import thorough


def test_a_pin_moves_only_the_hosts_that_have_it_and_a_standing_one_is_named_by_a_rollback(fleet):
    for name in ("free", "pinned"):
        fleet.add_updated(name)
    stuck = fleet.run("rollback", fails=True, version="2")
    assert set(stuck.outcomes.values()) == {"failed"} and "rollout_version pins it to 2" in stuck.stdout

    fleet.inventory["pinned"]["rollout_version"] = "1"
    assert fleet.run().outcomes == {"free": "already_current", "pinned": "updated"}
    assert fleet.running() == {"free": "2", "pinned": "1"}


def test_each_domain_has_its_strictest_limit_priorities_hold_and_a_sick_host_goes_first(fleet):
    fleet.add("web1", rack="web", rollout_max_down_per_domain=5)
    fleet.add("db1", rack="db", rollout_max_down_per_domain=5)
    fleet.add("db2", rack="db", rollout_max_down_per_domain=1).write("/sick-on-1", "disk error")
    fleet.add("web2", rack="web", rollout_max_down_per_domain=5)
    fleet.add("first", rack="web", rollout_max_down_per_domain=5, rollout_priority=-1)
    result = fleet.run(failure_domain="rack", waves=[1, "100%"])
    waves = [sorted(wave["hosts"]) for wave in result.report["waves"]]
    assert waves == [["first"], ["db2", "web1", "web2"], ["db1"]]
    assert "unhealthy before the run" in result.hosts["db2"]["warnings"][0]


def test_a_check_that_is_a_file_of_tasks_finds_sick_hosts_too_and_all_sick_go_on_in_turn(fleet):
    for name in ("a1", "a2", "b1", "b2"):
        fleet.add(name, rack=name[0])
    for name in ("a2", "b1", "b2"):
        fleet.hosts[name].write("/sick-on-1")
    sick = ". {{ rollout_root }}/usr/lib/os-release; test ! -e {{ rollout_root }}/sick-on-$IMAGE_VERSION"
    checks = [{"tasks": fleet.tasks("check.yml", {"raw": sick})}]
    result = fleet.run(failure_domain="rack", waves=["100%"], health_checks=checks)
    assert [wave["hosts"] for wave in result.report["waves"]] == [["a2", "b1"], ["a1", "b2"]]


def test_a_setting_of_the_run_that_differs_is_refused(fleet):
    host = fleet.add("one", rollout_soak=60)
    fleet.add("two")
    before = host.snapshot()
    result = fleet.run(fails=True)
    assert "rollout_soak must be the same for all hosts of a run, but it is 60 for one and 0 for two" in result.stdout
    assert host.snapshot() == before and not result.report["clean"]


def test_hosts_that_the_play_lost_earlier_count_and_those_that_it_ended_do_not(fleet):
    for name in ("a1", "a2", "b1", "b2", "c1", "c2"):
        fleet.add(name, rack=name[0])
    fleet.inventory["a1"].update(unreachable(fleet.directory))
    pre_tasks = [
        {"raw": "true"},
        {"fail": {}, "when": "inventory_hostname == 'b1'"},
        {"meta": "end_host", "when": "inventory_hostname == 'c1'"},
    ]
    play = {"hosts": "all", "gather_facts": False, "pre_tasks": pre_tasks, "roles": [ROLE]}
    play["vars"] = {"rollout_failure_domain": "rack"}
    assert fleet.run([play], fails=True, max_failures=1).report["halted"].startswith("2 hosts failed")
    result = fleet.run([play], fails=True, max_failures=2)
    assert result.outcomes == {
        "a1": "unreachable",
        "a2": "not_attempted",
        "b1": "failed",
        "b2": "not_attempted",
        "c2": "updated",
    }


def test_a_rollback_goes_on_past_a_dead_host_where_its_domain_allows(fleet):
    for name in ("a1", "a2", "b1"):
        fleet.add_updated(name, rack=name[0])
    fleet.inventory["a1"].update(unreachable(fleet.directory))
    result = fleet.run("rollback", fails=True, failure_domain="rack")
    assert result.outcomes == {"a1": "unreachable", "a2": "not_attempted", "b1": "rolled_back"}

    table = fleet.run("status").stdout
    assert "\nHOST  IMAGE" in table and "b1 foobarOS 1 2 (bad), 1 2, 1 no - - -" in " ".join(table.split())
    assert "a1 unreachable" in " ".join(table.split())


@pytest.mark.parametrize(
    ("keyword", "pythons", "series"),
    [
        ("play", None, None),
        pytest.param("any_errors_fatal", (10, 12), "2.17", marks=thorough),
        pytest.param("run_once", (11,), "*", marks=thorough),
    ],
)
def test_a_host_is_judged_by_its_own_result_whatever_the_keywords(fleet, keyword, pythons, series):
    if series:
        fleet.program = ansible_programs(find_python(*pythons), series) / "ansible-playbook"
    for name in ("good1", "sick", "good2"):
        fleet.add(name)
    check = {"fail": {"msg": "no pulse"}, "when": "inventory_hostname == 'sick' and not rollout_context.going_back"}
    play = {"hosts": "all", "gather_facts": False, "roles": [ROLE]}
    if keyword == "play":
        play.update(any_errors_fatal=True, ignore_errors=True, ignore_unreachable=True, max_fail_percentage=0)
    else:
        check[keyword] = True
    checks = [{"tasks": fleet.tasks("check.yml", check)}]
    result = fleet.run([play], fails=keyword != "play", waves=["100%"], health_checks=checks)
    assert result.outcomes == {"good1": "updated", "sick": "rolled_back", "good2": "updated"}


def test_files_of_tasks_that_cannot_work_are_found_before_any_change(fleet):
    inner = fleet.tasks("inner.yml", {"block": [{"debug": {}}], "always": [{"no.such.module": {}}]})
    faults = {
        "module": ({"name": "Undrain", "no_such_module": {}}, "no_such_module"),
        "included": ({"include_tasks": inner}, "inner.yml, line 2"),
        "missing": ({"import_tasks": "nowhere.yml"}, "no file nowhere.yml"),
        "role": ({"include_role": {"name": "nobody"}}, "nobody"),
        "keyword": ({"debug": {}, "wehn": "true"}, "wehn"),
        "template": ({"debug": {"msg": "{{ inventory_hostname }"}}, "line 1: a template or condition cannot be read"),
        "filter": ({"debug": {}, "when": "1 | no_such_filter"}, "line 1: there is no filter no_such_filter"),
        "handler": ({"command": "true", "notify": "reload"}, "notifies reload, and the play has no such handler"),
        "ending": ({"meta": "end_play"}, "would leave hosts in mid-trial"),
    }
    for name, (task, _) in faults.items():
        fleet.add(name, rollout_undrain_tasks=fleet.tasks(f"{name}.yml", task))
    (fleet.directory / "ansible-home/roles/theirs/tasks").mkdir(parents=True)
    fleet.tasks("ansible-home/roles/theirs/tasks/main.yml", {**faults["template"][0], "when": False})
    sound = fleet.tasks("sound.yml", {"include_role": {"name": "theirs"}}, faults["handler"][0])
    fleet.add("sound", rollout_undrain_tasks=sound, rollout_version="1")
    before = {name: host.snapshot() for name, host in fleet.hosts.items()}
    result = fleet.run(fails=True, drain_tasks=fleet.tasks("drain.yml", note("drain")), max_failures="100%")
    for name, (_, words) in faults.items():
        assert result.outcomes[name] == "failed" and words in result.hosts[name]["reason"]
    assert result.outcomes["sound"] == "already_current"
    assert {name: host.snapshot() for name, host in fleet.hosts.items()} == before and events(fleet) == []


def test_a_condition_on_the_role_picks_hosts_or_says_how_to(fleet):
    fleet.add("first")
    fleet.add("second")
    play, condition = {"hosts": "all", "gather_facts": False}, {"when": "inventory_hostname != 'first'"}
    result = fleet.run([{**play, "roles": [{"role": ROLE, **condition}]}], "--check", fails=True)
    assert "Put the condition on an include_role task instead" in result.stdout
    result = fleet.run([{**play, "tasks": [{"include_role": {"name": ROLE}, **condition}]}], "--check")
    assert (result.recap["first"]["changed"], result.recap["second"]["changed"]) == (0, 1)


def test_text_for_lists_works_and_slips_are_named(fleet):
    fleet.add_updated("full", rollout_windows=[{"start": 1000, "end": 1200}])
    fleet.add("typed", rollout_windows="[]", rollout_tolerate="[no_guard]", rollout_next_release="{VERSION_ID: 1.10}")
    fleet.add("broken", rollout_restart_units="[a, b")
    fleet.add("undefined", rollout_reboot_command="{{ nothing_here }}", rollout_transfer_options=None)
    fleet.publish("3")
    result = fleet.run("stage", "--check", "-e", "rollout_waves=[1,2] rollout_wave=1", fails=True)
    (plan,) = (task for task in result.stdout.split("\nTASK [") if "\nHOST " in task)
    lines = {line.split()[0]: line for line in plan.splitlines()[1:] if line}
    assert "1 is removed to make room, so a rollback to 1 is no longer possible" in lines["full"]
    assert lines["typed"].split()[3:5] == ["1", "3"] and "removed" not in lines["typed"]
    assert "rollout_restart_units starts like a list" in lines["broken"] and "nothing_here" in lines["undefined"]
    warnings = " ".join(result.stderr.split())
    assert "rollout_wave is not one of imagefleet.linux. Did you mean rollout_waves?" in warnings
    assert "1000 was read as 16:40 and 1200 was read as 20:00" in warnings and "Quote each time" in warnings


def test_a_withdrawn_version_is_not_picked(fleet):
    host = fleet.add("host")
    fleet.run("stage")
    for path in fleet.repository.path.glob("foobarOS_2*"):
        path.unlink()
    fleet.repository.publish({})
    result = fleet.run()
    assert result.outcomes == {"host": "already_current"} and not host.path("/var/log/boots").exists()
    assert "2 is on the host, but has been withdrawn from the repository" in result.stdout


def test_a_password_that_is_part_of_a_version_changes_no_decision(fleet):
    fleet.publish("2024.1")
    fleet.add("host", rollout_transfer_options={"url_username": "fleet", "url_password": "2024"})
    assert fleet.run().outcomes == {"host": "updated"} and fleet.running() == {"host": "2024.1"}
