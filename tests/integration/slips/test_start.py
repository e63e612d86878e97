"""Nothing starts on variables that did not reach the collection, and the layouts of docs/projects.md do reach it."""

import json
import re
import sys

import pytest
import yaml

from support.ansible import playbook_command
from support.docs_pages import saved_files
from support.fleet import Fleet
from support.host import Host
from support.interpreters import ansible_programs, find_python
from support.tools import CHECKOUT, run, thorough

RECIPES = saved_files(CHECKOUT / "docs/projects.md")
SET = "sysupdate_merge: false\n"
UNREAD = "sets sysupdate_merge for {}, but Ansible did not read it"
# Each row is a host in a group of the same name with a g before it, and has a play of its own: the files of the
# project, the play's keywords, and the refusal. The inventory is a folder, and the playbook lies in playbooks/.
LAYOUTS = {
    "beside_inventory": ({"inventory/group_vars/gbeside_inventory.yml": SET}, {}, None),
    "beside_playbook": ({"playbooks/group_vars/gbeside_playbook/a.yml": SET}, {}, None),
    "above": ({"group_vars/gabove.yml": SET}, {}, f"group_vars/gabove.yml {UNREAD}. Move its folder into"),
    "in_folder": ({"group_vars/gin_folder/deep/a.json": '{"sysupdate_merge": false}'}, {}, f"a.json {UNREAD}"),
    "of_host": ({"host_vars/of_host": SET}, {}, f"host_vars/of_host {UNREAD}"),
    "nested": ({"inventory/site/group_vars/gnested.yml": SET}, {}, f"site/group_vars/gnested.yml {UNREAD}"),
    "shadowed": (
        {"inventory/group_vars/gshadowed.yml": SET, "inventory/group_vars/gshadowed/a.yml": "a: 1"},
        {},
        f"gshadowed.yml {UNREAD}. Ansible takes only one",
    ),
    "malformed": ({"group_vars/gmalformed.yml": f"{SET}a: [\n"}, {}, UNREAD),
    "sealed": ({"group_vars/gsealed.yml": "$ANSIBLE_VAULT;1.1;AES256\n3132\n"}, {}, None),
    "not_ours": ({"group_vars/gnot_ours.yml": "rollout_owner: me\n", "group_vars/gnot_ours.yml.bak": SET}, {}, None),
    "by_vars_files": ({"group_vars/gby_vars_files.yml": SET}, {"vars_files": "../group_vars/gby_vars_files.yml"}, None),
    "overridden": (
        {"group_vars/goverridden.yml": SET, "inventory/host_vars/overridden.yml": "sysupdate_merge: true"},
        {},
        None,
    ),
    "by_extra": ({"group_vars/gby_extra.yml": "rollout_soak: 5"}, {}, None),
    "pattern": (
        {"inventory/group_vars/gpattern.yml": "imagefleet_hosts: above"},
        {},
        "imagefleet_hosts is 'above' in the inventory, where Ansible ignores it, so {} is in the play",
    ),
    "pattern_fits": ({"inventory/group_vars/gpattern_fits.yml": "imagefleet_hosts: gpattern*"}, {}, None),
    "slip": ({}, {"vars": {"imagefleet_runtime_stat": "absent"}}, "Did you mean imagefleet_runtime_state?"),
    "slip_in_hosts": ({}, {"vars": {"imagefleet_host": "a"}}, "Did you mean imagefleet_hosts?"),
    "slip_but_set": ({}, {"vars": {"imagefleet_runtime_stat": 1, "imagefleet_runtime_state": "present"}}, None),
    "slip_of_other_role": ({}, {"vars": {"rollout_health_check": []}}, None),
    "empty_extra": (
        {"inventory/host_vars/empty_extra.yml": "imagefleet_runtime_cache: /a"},
        {},
        "imagefleet_runtime_cache is empty, which would hide the value that the inventory gives it",
    ),
    "empty_part": (
        {"inventory/host_vars/empty_part.yml": "{imagefleet_runtime_directory: '{{ place }}', place: /a}"},
        {},
        "imagefleet_runtime_directory is empty",
    ),
    "only_empty": ({"inventory/host_vars/only_empty.yml": "imagefleet_runtime_directory: '{{ place }}'"}, {}, None),
    "null_extra": ({}, {"vars": {"imagefleet_runtime_mirror": "http://a/"}}, "hide the value that the play gives it"),
    **{
        name: (
            {f"inventory/host_vars/{name}.yml": "imagefleet_runtime_directory: /a"},
            {"vars": {"imagefleet_runtime_directory": value}},
            refusal,
        )
        for name, value, refusal in (
            ("empty_lookup", "{{ lookup('env', 'NOT_SET') }}", "imagefleet_runtime_directory is empty"),
            ("omitted", "{{ not_set | default(omit) }}", "imagefleet_runtime_directory is empty"),
            ("full_template", "{{ '/b' }}", None),
            ("meant_null", None, None),
        )
    },
}


def save(directory, files):
    for name, text in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_text(text)


@pytest.mark.parametrize("series", [None, pytest.param("2.17", marks=thorough)])
def test_each_layout_is_heeded_or_refused(tmp_path, series):
    role = {"import_role": {"name": "imagefleet.linux.runtime", "rolespec_validate": False}, "ignore_errors": True}
    plays = [{"hosts": name, "gather_facts": False, "tasks": [role], **row[1]} for name, row in LAYOUTS.items()]
    common = f"ansible_connection=local ansible_python_interpreter={sys.executable} imagefleet_runtime=never"
    groups = {name: f"[g{name}]\n{name} {common}\n" for name in LAYOUTS}
    project = tmp_path / "project"
    save(project, {"inventory/site/hosts": groups.pop("nested"), "playbooks/site.yml": yaml.safe_dump(plays)})
    save(project, {"inventory/hosts": "".join(groups.values()), "group_vars/gno_hosts.yml": SET})
    for files, _, _ in LAYOUTS.values():
        save(project, files)
    program = ansible_programs(find_python(10, 12), series) / "ansible-playbook" if series else "ansible-playbook"
    extra = ("-e", "imagefleet_runtime_cache= place= rollout_soak=9", "-e", "{imagefleet_runtime_mirror: }")
    environment = playbook_command(tmp_path, "", {})[1]
    process = run(
        program, "-i", project / "inventory", project / "playbooks/site.yml", *extra, env=environment, cwd=tmp_path
    )

    refusals = dict(re.findall(r"^fatal: \[(\w+)\]: FAILED! => (.*)$", process.stdout, re.MULTILINE))
    assert list(refusals) == [name for name, row in LAYOUTS.items() if row[2]], process.stdout
    for name, message in refusals.items():
        assert LAYOUTS[name][2].format(name) in json.loads(message)["msg"]
    warnings = " ".join(process.stderr.split())
    assert "gsealed.yml, which cannot be loaded" in warnings and "Did you mean rollout_health_checks?" in warnings


@pytest.fixture
def fleet(tmp_path, repository):
    fleet = Fleet(tmp_path, repository)
    fleet.publish("2")
    return fleet


def in_project(fleet, playbook, *arguments):
    """As in AWX, the inventory lies elsewhere."""
    command, environment = fleet.command()
    return run(*command[:3], playbook, *arguments, env=environment, cwd=fleet.directory / "project", check=False)


def test_the_play_for_awx_heeds_the_projects_variables_and_a_wrapper_that_cannot_is_refused(fleet):
    fleet.add("web1")
    wrapper = RECIPES["configure.yml"].replace("linux.configure", "linux.rollout")
    save(fleet.directory / "project", {**RECIPES, "wrapper.yml": wrapper, "group_vars/all.yml": 'rollout_version: "1"'})

    refused = in_project(fleet, "wrapper.yml")
    assert refused.returncode and "all.yml sets rollout_version for web1" in refused.stdout
    assert "Clean. 1 already current." in in_project(fleet, "rollout.yml").stdout
    assert fleet.running() == {"web1": "1"}


def test_the_wrapper_for_awx_works_with_an_inventory_that_is_sourced_from_the_project(fleet):
    values = {"sysupdate_features": {"tools": True}}
    host = Host(fleet.directory / "web1")
    host.write("/usr/lib/sysupdate.d/tools.feature", "[Feature]\n")
    fleet.inventory["web1"] = {"sysupdate_root": host.root, **values}
    save(fleet.directory / "project", {**RECIPES, "group_vars/all.yml": json.dumps(values)})
    assert in_project(fleet, "configure.yml").returncode == 0
    assert host.names("/etc/sysupdate.d") == ["tools.feature.d"]


@pytest.mark.parametrize("playbook", [pytest.param("status", marks=thorough), "configure"])
def test_a_pattern_in_group_vars_stops_every_host(fleet, playbook):
    fleet.inventory.update(h1={"sysupdate_root": fleet.directory / "h1"}, h2={"sysupdate_root": fleet.directory / "h2"})
    save(fleet.directory, {"group_vars/all.yml": "imagefleet_hosts: h1"})
    result = fleet.run(playbook, fails=True)
    assert result.stdout.count("so h2 is in the play") >= 2
    assert [counts["failed"] for counts in result.recap.values()] == [1, 1]


def test_a_rollout_leaves_out_each_host_whose_variables_it_would_misread(fleet):
    fleet.add("own", rollout_owner="me", rollout_vip="a", rollout_post_tasks="a.yml", rollout_version_id=7)
    fleet.add("pinned", rollout_version="1")
    fleet.add("slip")
    fleet.inventory["slip"]["rollout_health_check"] = fleet.inventory["slip"].pop("rollout_health_checks")
    timed, timer = fleet.add("timed"), "/usr/lib/systemd/system/systemd-sysupdate.timer"
    timed.write(timer, "[Timer]\n")
    timed.path("/etc/systemd/system/timers.target.wants").mkdir(parents=True)
    timed.path("/etc/systemd/system/timers.target.wants/systemd-sysupdate.timer").symlink_to(timer)

    result = fleet.run("rollout", "--check", "-e", "rollout_version=", fails=True)
    (plan,) = (task for task in result.stdout.split("\nTASK [") if "\nHOST " in task)
    lines = {line.split()[0]: line for line in plan.splitlines()[1:] if line}
    assert "failed" not in lines["own"]
    assert "failed: rollout_version is empty" in lines["pinned"]
    assert "failed: the variable rollout_health_check is not one of" in lines["slip"]
    assert "failed: " in lines["timed"] and "sysupdate_mask_timers" in lines["timed"]
