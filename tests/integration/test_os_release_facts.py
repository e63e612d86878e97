import json
import re
import shutil
from datetime import datetime, timedelta, timezone

import pytest
import yaml

from support.ansible import playbook_command, run_module, run_playbook
from support.docs_pages import blocks_of
from support.host import Host
from support.interpreters import find_python, oldest_ansible
from support.tools import CHECKOUT, run


def gather(host, **options):
    result = run_module("os_release_facts", root=host.root, **options)
    assert not result["changed"]
    return result["ansible_facts"]["os_release"], result["warnings"]


def test_an_empty_file_gives_the_defaults(host):
    host.write("/etc/os-release")
    facts, warnings = gather(host, check_mode=True, diff=True)
    assert warnings == []
    assert {key: value for key, value in facts.items() if value is not None} == {
        "id": "linux",
        "name": "Linux",
        "pretty_name": "Linux",
        "release_type": "stable",
        "id_like": [],
        "portable_prefixes": [],
        "sysext_scope": ["system", "portable"],
        "confext_scope": ["system", "portable"],
        "support_ended": False,
        "in_initrd": False,
        "fields": {},
        "path": "/etc/os-release",
    }


def test_values_keep_their_spelling_and_vendor_keys_stay_in_fields(host):
    host.write("/usr/lib/os-release", 'ID=a\nID=b\nID_LIKE="c  d"\nVERSION_ID=1.10\nACME_RING=2\nID=x y\n')
    facts, warnings = gather(host)
    assert (facts["id"], facts["id_like"], facts["version_id"]) == ("b", ["c", "d"], "1.10")
    assert facts["fields"] == {"ID": "b", "ID_LIKE": "c  d", "VERSION_ID": "1.10", "ACME_RING": "2"}
    assert "acme_ring" not in facts
    assert warnings == [f"{host.root}/usr/lib/os-release:6: a value with spaces needs quotes, line skipped"]


def test_the_first_file_wins_whole(host):
    assert gather(host)[0]["path"] == "/usr/lib/os-release"
    host.write("/etc/os-release", "ID=local\n")
    facts = gather(host)[0]
    assert (facts["id"], facts["image_id"], facts["in_initrd"]) == ("local", None, False)
    host.write("/etc/initrd-release", "ID=early\n")
    facts = gather(host)[0]
    assert (facts["id"], facts["path"], facts["in_initrd"]) == ("early", "/etc/initrd-release", True)


@pytest.mark.parametrize("destination", ["/usr/lib/os-release", "../" * 12 + "usr/lib/os-release", "/dangling"])
def test_symlinks_stay_below_the_root(host, destination):
    host.path("/etc/os-release").symlink_to(destination)
    assert gather(host)[0]["id"] == "foobar"


def test_a_container_also_reports_its_host(host):
    host.write("/run/host/os-release", "ID=outer\n")
    facts = gather(host)[0]
    assert (facts["id"], facts["host"]["id"], facts["host"]["path"]) == ("foobar", "outer", "/run/host/os-release")


@pytest.mark.parametrize(("days_left", "ended"), [(2, False), (0, True)])
def test_support_ends_on_the_day_named(host, days_left, ended):
    day = (datetime.now(timezone.utc) + timedelta(days=days_left)).date().isoformat()
    host.write("/etc/os-release", f"SUPPORT_END={day}\nRELEASE_TYPE=experiment\nEXPERIMENT=x\n")
    facts = gather(host)[0]
    assert (facts["support_end"], facts["support_ended"]) == (day, ended)
    assert (facts["release_type"], facts["experiment"]) == ("experiment", "x")


def test_unusable_values_fall_back(host):
    host.write("/etc/os-release", "ID=\nSUPPORT_END=2021-02-30\nRELEASE_TYPE=nightly\nEXPERIMENT=x\n")
    facts, (warning,) = gather(host)
    assert (facts["id"], facts["release_type"], facts["experiment"]) == ("linux", "stable", None)
    assert (facts["support_end"], facts["support_ended"]) == (None, False)
    assert "2021-02-30 is not a date" in warning


def test_a_tree_without_the_file_is_an_error(tmp_path):
    assert run_module("os_release_facts", root=tmp_path, fails=True)["error"] == "no_os_release"


def test_the_shipped_example_groups_a_mixed_inventory_from_the_fact_cache(tmp_path):
    """host1 has Python 3.8, host2 has the manual's variables for every play, and host3 has no os-release."""
    example = shutil.copytree(CHECKOUT / "docs/examples/facts", tmp_path / "example")
    Host(tmp_path / "host1").write("/etc/os-release", "ID=a\nID_LIKE='b c'\nIMAGE_ID=edge\nIMAGE_VERSION=2~rc1\n")
    Host(tmp_path / "host2").write("/etc/os-release", "ID=b\nVERSION_ID=1.10\nSUPPORT_END=2001-01-01\n")
    # Ansible ends a setup that runs in the background after ten seconds.
    slow = Host(tmp_path / "host3", version=None).write("/facts.d/slow.fact", "#!/bin/sh\nsleep 11\necho 1\n")
    slow.chmod(0o755)
    (play,) = yaml.safe_load((example / "gather.yml").read_text())
    play["module_defaults"] = {
        "imagefleet.linux.os_release_facts": {"root": f"{tmp_path}/{{{{ inventory_hostname }}}}"}
    }
    play |= {"gather_subset": ["!all", "!min", "local", "python"], "fact_path": slow.parent}
    play["tasks"].insert(0, {"assert": {"that": "('os_release' in ansible_facts) == (inventory_hostname == 'host2')"}})
    (in_every_play,) = (block.text for block in blocks_of(CHECKOUT / "docs/facts.md") if "facts_modules" in block.text)
    hosts = {"host1": {"ansible_python_interpreter": find_python(8, 8)}, "host2": yaml.safe_load(in_every_play)}
    run_playbook(example, [play], {**hosts, "host3": {}}, program=oldest_ansible() / "ansible-playbook")

    environment = playbook_command(example, "", {})[1]
    listing = json.loads(run(oldest_ansible() / "ansible-inventory", "--list", env=environment, cwd=example).stdout)
    assert {name: group["hosts"] for name, group in listing.items() if "hosts" in group} == {
        "image_edge": ["host1"],
        "version_2_rc1": ["host1"],
        "version_1_10": ["host2"],
        "like_a": ["host1"],
        "like_b": ["host1", "host2"],
        "like_c": ["host1"],
        "before_2": ["host1"],
        "unsupported": ["host2"],
        "ungrouped": ["host3"],
    }


def test_filters_and_the_version_test(tmp_path, host):
    host.write("/etc/os-release", 'NAME="{{ 6 * 7 }}"\r\nVERSION_ID=1.10\r\noops\r\n')
    truths = [
        "10 | imagefleet.linux.compare_versions('9') == 1",
        "'1.01' is imagefleet.linux.version('1.1')",
        "'2^a' is imagefleet.linux.version(2, operator='gt')",
        "'2' is not imagefleet.linux.version('2', '!=')",
        "['1', '2~a', '2', '3'] | select('imagefleet.linux.version', '2', '<=') | list == ['1', '2~a', '2']",
        "[9, '10', '10~a'] | map('string') | imagefleet.linux.sort_versions(reverse=true) == ['10', '10~a', '9']",
        "[{'v': 10}, {'v': '9'}] | imagefleet.linux.sort_versions('v') == [{'v': '9'}, {'v': 10}]",
        "[] | imagefleet.linux.newest_version is none",
        "os_release == ansible_facts.os_release",
        "parsed.version_id == '1.10' and parsed.id == 'linux'",
        "parsed.name | length == 11 and parsed.name == ansible_facts.os_release.name",
    ]
    mistakes = {
        "1.10 is imagefleet.linux.version('1')": "the input is the float 1.1, not a string. Quote it",
        "'1' is imagefleet.linux.version('1', '=>')": "=> is no operator",
        "none is imagefleet.linux.version('1')": "the input is null",
        "nowhere is imagefleet.linux.version('1')": "'nowhere' is undefined",
        "'12' | imagefleet.linux.sort_versions": "is not a list",
        "[{}] | imagefleet.linux.newest_version('v')": "no key v",
        "[] | imagefleet.linux.from_os_release": "not a string",
    }
    tasks = [
        {"imagefleet.linux.os_release_facts": {"root": host.root}},
        {"slurp": {"src": host.path("/etc/os-release")}, "register": "file"},
        {"set_fact": {"parsed": "{{ file.content | b64decode | imagefleet.linux.from_os_release }}"}},
        {"assert": {"that": truths}},
        *({"debug": {"msg": f"{{{{ {mistake} }}}}"}, "ignore_errors": True} for mistake in mistakes),
    ]
    hosts = {"host1": {"os_release": "the inventory's own, which the fact replaces"}}
    process = run_playbook(tmp_path, [{"hosts": "all", "gather_facts": False, "tasks": tasks}], hosts)
    assert "os-release text:3: not a KEY=value line" in process.stderr
    failures = re.findall(r"^fatal: .*", process.stdout, re.MULTILINE)
    for message, failure in zip(mistakes.values(), failures, strict=True):
        assert message in failure
