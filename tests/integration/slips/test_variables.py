"""The variables of all roles, as inventories and the command line give them. The argument specs drive the rows."""

import json
import re

import pytest
import yaml
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.plugin_utils import _role_options
from ansible_collections.imagefleet.linux.plugins.plugin_utils._role_variables import Variables
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.dispatch.role.host_tasks import placed
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.host import read_host_settings
from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.run import read_run_settings
from ansible_collections.imagefleet.linux.plugins.plugin_utils._runtime.settings import read_settings
from support.ansible import run_playbook
from support.host import Host
from support.tools import CHECKOUT

SPECS = {
    role.name: yaml.safe_load((role / "meta/argument_specs.yml").read_text())["argument_specs"]["main"]["options"]
    for role in CHECKOUT.glob("roles/*")
}
# A clean value for each variable of the two roles.
CLEAN = {
    **{name: False for role in ("sysupdate", "sysext") for name in SPECS[role]},
    "sysupdate_root": "/mnt",
    "sysupdate_keys": ["a.gpg", "b.gpg"],
    "sysupdate_transfers": [{"name": "a", "kind": "feature"}],
    "sysupdate_features": ["devel", "gpu"],
    "sysupdate_component_features": {"apps": ["devel"]},
    "sysupdate_components": {"apps": True},
    "sysupdate_update_components": ["apps", "tools"],
    "sysupdate_tolerate": ["sealed_disk", "no_fallback"],
    "sysupdate_download": {"mirrors": [{"url": "http://mirror.invalid/"}], "max_threads": 2},
    "sysupdate_boot_loader": {"type": "grub", "entry": "os-@v"},
    "sysext_root": "/mnt",
    "sysext_images": [{"name": "a", "state": "masked", "restart_units": ["a.service"]}],
    "sysext_state": "unmerged",
    "sysext_mutable": "auto",
    "sysext_image_policy": "root=signed",
    "sysext_confext": {"mutable": True},
    "sysext_restart_units": ["a.service", "b.service"],
    "sysext_download": {"delta": False},
}


def options(variables):
    return _role_options.sysupdate_options(variables.get), _role_options.sysext_options(variables.get)


def spellings(value):
    if isinstance(value, bool):
        return ["false", "False", "no", "NO", "off", "0", 0, "no "]
    if isinstance(value, str):
        return [value]
    texts = [json.dumps(value), repr(value), yaml.safe_dump(value, default_flow_style=True), f" {json.dumps(value)}"]
    if isinstance(value, list) and isinstance(value[0], str):
        texts += [",".join(value), ", ".join(value), f"[{','.join(value)}]"]
    return texts


@pytest.mark.parametrize("role", SPECS)
def test_ansible_leaves_every_value_to_the_role(role):
    """Its own refusal prints the whole argument spec."""
    for value in (None, "", "[1,2]", "{a: 1}", "Auto", 1.1, True, [[]], {"a": None}):
        result = ArgumentSpecValidator(SPECS[role]).validate(dict.fromkeys(SPECS[role], value))
        assert result.error_messages == []


@pytest.mark.parametrize("name", CLEAN)
def test_a_variable_is_read_in_each_spelling_and_is_unset_when_empty(name):
    unset = options({key: value for key, value in CLEAN.items() if key != name})
    assert unset != options(CLEAN)
    for text in spellings(CLEAN[name]):
        assert options({**CLEAN, name: text}) == options(CLEAN), text
    for empty in (None, "", " "):
        assert options({**CLEAN, name: empty}) == unset


@pytest.mark.parametrize("name", [name for name in CLEAN if not name.endswith(("_root", "_policy"))])
def test_a_value_that_is_cut_short_gets_one_line_that_names_the_variable(name):
    with pytest.raises(FleetError, match=rf"^{name} [^\n]{{10,250}}$"):
        options({name: "[{a:"})


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("sysext_state", "Merged", "Use merged"),
        ("sysext_images", [{"name": "a", "sorce": "a.raw"}], "item 1 of sysext_images: unknown key 'sorce'. Use.* src"),
        ("sysext_images", [{"name": 1.1}], "name in item 1 of sysext_images was read as 1.1.* Quote it"),
        ("sysext_images", "k3s", "item 1 of sysext_images is text, not a mapping"),
        ("sysext_confext", {"force": "ye"}, "sysext_confext.force is 'ye', not true or false"),
        ("sysupdate_features", "{devel:true}", "in sysupdate_features, devel needs a colon and a space"),
        ("sysupdate_download", "{url_password:hunter2}", "(?!.*hunter2)^in sysupdate_download, url_password needs"),
    ],
)
def test_a_slip_is_named(name, value, said):
    with pytest.raises(FleetError, match=said):
        options({name: value})


def rollout_settings(**given):
    defaults = {name: option.get("default") for name, option in SPECS["rollout"].items()}
    values = {**defaults, "rollout_root": "/", "rollout_reboot": True, "rollout_failure_domain": "rack", **given}
    variables = Variables(values.get)
    host = placed("one", variables)
    if host.result:
        raise FleetError(host.result.error, host.result.reason)
    return read_host_settings(variables, []), read_run_settings(variables, []), host


@pytest.mark.parametrize(
    "name", [name for name, option in SPECS["rollout"].items() if isinstance(option.get("default"), (int, list))]
)
def test_a_slip_in_a_variable_of_the_rollout_changes_nothing_or_is_named(name):
    default = SPECS["rollout"][name]["default"]
    text = ",".join(map(str, default)) if isinstance(default, list) else str(default)
    assert rollout_settings(**{name: text}) == rollout_settings(**{name: json.dumps(default)}) == rollout_settings()
    for typed in (f"{text} # note", f'"{text}"', text.upper(), text.replace(",", " "), f"{text}\u00a0", 1.5):
        try:
            assert rollout_settings(**{name: typed}) == rollout_settings(), typed
        except FleetError as error:
            assert name in str(error), typed


def test_a_url_check_that_no_host_could_pass_is_mended_or_refused():
    def check(**keys):
        return rollout_settings(rollout_health_checks=[{"url": "http://localhost/", **keys}])[0].checks[-1]

    assert [int(code) for code in check(**yaml.safe_load("status: 200,204"))["status"]] == [200, 204]
    for keys in ("{status: 200 204}", "{status: 200204}", "{contains: true}", "{contains: 1.10}"):
        with pytest.raises(FleetError, match=r"rollout_health_checks: .*(status|contains)"):
            check(**yaml.safe_load(keys))


@pytest.mark.parametrize(
    "typed", ["command: [true]", "command: [test, -e, ~]", "url: http://a/\u200b", "url: http://a/caf\u00e9"]
)
def test_a_check_that_cannot_run_as_it_was_typed_is_refused(typed):
    assert rollout_settings(rollout_health_checks=yaml.safe_load("- command: [sleep, 0.5]\n- url: >\n    http://a/\n"))
    with pytest.raises(FleetError, match=r"rollout_health_checks: .*(Quote each word|plain ASCII)"):
        rollout_settings(rollout_health_checks=[yaml.safe_load(typed)])


def test_a_version_that_an_ini_inventory_made_a_float():
    with pytest.raises(FleetError, match=r"INI inventory, quote it twice: \"'1.10'\""):
        rollout_settings(rollout_version=2.1)


def test_the_variables_of_the_runtime():
    def read(**variables):
        return read_settings({f"imagefleet_{name}": value for name, value in variables.items()}.get, [])

    assert read(**{name.removeprefix("imagefleet_"): "" for name in SPECS["runtime"]}) == read()
    for text in spellings(["a.tar", "b.tar"]):
        assert read(runtime_archive=text).source.archives == ("a.tar", "b.tar")
    with pytest.raises(FleetError, match=r"imagefleet_runtime has no choice 'False'. Use auto or always or never"):
        read(runtime=False)


def test_roles_take_an_ini_inventory_and_the_command_line(tmp_path):
    host = Host(tmp_path / "host")
    for name in ("devel", "gpu", "games"):
        host.write(f"/usr/lib/sysupdate.d/{name}.feature", "[Feature]\n")
    (tmp_path / "more.ini").write_text(
        "[web]\ngood\nbad_boolean sysupdate_merge=maybe\nbad_state imagefleet_runtime_state=gone\n"
        f"[web:vars]\nsysupdate_root={host.root}\nsysupdate_features=[devel, gpu]\nsysupdate_keys=\n"
        "sysupdate_component_features={}\nsysext_state=\nsysext_persist=\nimagefleet_runtime=\n"
        "[other]\nno_sudo ansible_become=true ansible_become_user=nobody ansible_become_exe=/missing/sudo\n"
    )
    hosts = {name: {"sysupdate_download": None} for name in ("good", "bad_boolean", "bad_state", "no_sudo")}
    roles = [f"imagefleet.linux.{role}" for role in ("runtime", "sysupdate", "sysext")]
    status = {"import_playbook": "imagefleet.linux.status", "vars": {"imagefleet_hosts": "no_sudo"}}
    play = [status, {"hosts": "web", "gather_facts": False, "roles": roles}]
    extra = "sysupdate_transfers=[] sysupdate_feature=games sysext_persit=1"
    run = run_playbook(tmp_path, play, hosts, "-i", "more.ini", "-e", extra, fails=True)

    drop_ins = host.path("/etc/sysupdate.d").glob("*.feature.d/*")
    assert {path.parent.name for path in drop_ins if "=yes" in path.read_text()} == {"devel.feature.d", "gpu.feature.d"}
    assert {name: counts["failed"] for name, counts in run.recap.items()} == dict(zip(hosts, (0, 1, 1, 0)))
    assert re.search(r"no_sudo: .*/missing/sudo: not found", run.stdout)
    failures = [line for line in run.stdout.splitlines() if line.startswith("fatal:")]
    assert "imagefleet_runtime_state has no choice 'gone'" in failures[0] and len(failures[0]) < 200
    assert "sysupdate_merge is 'maybe', not true or false" in failures[1] and len(failures[1]) < 200
    warnings = " ".join(run.stderr.split())
    for typed, meant in (("sysupdate_feature", "sysupdate_features"), ("sysext_persit", "sysext_persist")):
        assert warnings.count(f"The variable {typed} is not one of imagefleet.linux. Did you mean {meant}?") == 1
    assert warnings.count("The variable") == 2
