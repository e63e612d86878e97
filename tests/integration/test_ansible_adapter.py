"""What plugin_utils/_ansible.py relies on in Ansible, tried on the oldest and the newest ansible-core."""

import json
import re

import pytest

from support.ansible import run_playbook
from support.fleet import unreachable
from support.interpreters import ansible_programs, find_python
from support.tools import CHECKOUT

PROBE = """
import json, os, pickle
from ansible.plugins.action import ActionBase
from ansible.utils.display import Display
from ansible_collections.imagefleet.linux.plugins.plugin_utils import _ansible as adapter
from ansible_collections.imagefleet.linux.plugins.plugin_utils._ansible_templates import render_template

class ActionModule(ActionBase):
    def run(self, tmp=None, task_vars=None):
        super().run(tmp, task_vars)
        ansible, found = adapter.Ansible(self, task_vars), {}
        for what, expression in json.load(open(task_vars["inventory_dir"] + "/uses.json")).items():
            found[what] = eval(expression, {**globals(), "ansible": ansible, "task": self._task})
        json.dump(found, open(task_vars["inventory_dir"] + "/found.json", "w"), default=str)
        return {}

def fails(call, *arguments):
    try:
        call(*arguments)
    except Exception as error:
        return type(error).__name__ == "FleetError" or isinstance(error, adapter.AnsibleError)

def relayed():
    calls, own = [], Display()._final_q
    adapter.divert_display(lambda call: calls.append(pickle.dumps(call)))
    Display().display("printed by way of the worker")
    Display()._final_q = own
    return [pickle.loads(call)() for call in calls]

def controller_text(ansible, name):
    with ansible.controller_file(name, []) as path:
        return open(path).read()
"""
TASKS = "roles/probe/tasks/main.yml"
# What is relied on, the call that does, and what that must give.
USES = {
    "_task.args": ("ansible.arguments", {"given": 1}),
    "_task.check_mode and .throttle": ("[ansible.check_mode, ansible.throttle, ansible.forks]", [False, 3, 5]),
    "_templar": ("[ansible.role_variable(name) for name in ('numbers', 'omitted')]", [[1, {"a": "first"}], None]),
    "_templar, for an undefined variable": ("fails(ansible.role_variable, 'broken')", True),
    "_task._role": ("[ansible.role_variable('empty'), adapter.is_task_of_role(task, 'probe')]", ["default", True]),
    "_task._parent": ("adapter.is_task_of_role(task, 'another')", False),
    "_loader, for files": ("controller_text(ansible, 'key')", "a key"),
    "_loader, for YAML and its lines": (f"ansible.line_of(ansible.read_yaml('{TASKS}')[1])", 3),
    "lookup_loader": ("render_template(ansible, 'list.j2', [])", '["first"]'),
    "the mark of a template": ("[*map(ansible.is_template, ansible.read_yaml('texts.yml'))]", [True, False]),
    "the templar's filters and tests": (
        "[ansible.has_jinja_plugin(kind, name) for kind in ('filter', 'test')"
        " for name in ('int', 'bool', 'version', 'imagefleet.linux.newest_version', 'no.such.one')]",
        [True, True, False, True, False, False, False, True, False, False],
    ),
    "the play's handlers": (
        "[*map(ansible.can_notify, ('reload', 'probe : reload', 'topic', 'x'))]",
        [True] * 3 + [False],
    ),
    "Task.load": ("ansible.parse_task({'ping': {'data': 'x'}})", ["ping", {"data": "x"}]),
    "Task.load, for a missing module": ("fails(ansible.parse_task, {'no_such_module': {}})", True),
    "RoleInclude.load": ("[ansible.find_role('probe')[-11:], fails(ansible.find_role, 'x')]", ["roles/probe", True]),
    "_connection": ("[ansible.is_local, ansible.target, ansible.reset_connection()]", [True, "first", None]),
    "_execute_module": ("ansible.run_module('ansible.builtin.ping', {})['ping']", "pong"),
    "_low_level_execute_command": ("ansible.for_another_thread().run_command('echo a; exit 3').status", 3),
    "_compute_environment_string": ("ansible.run_script('echo $WORD; cat', b'b').stdout.decode()", "a\nb"),
    "_transfer_file": (f"os.path.getsize(ansible.upload('{TASKS}', 'copy')) > 0", True),
    "_remove_tmp_path": (
        f"[os.path.exists(p) for p in [ansible.upload('{TASKS}', 'c')] if not ansible.clean_up()]",
        [False],
    ),
    "connection_loader": (
        "adapter.run_on_new_connection(ansible.describe_connection(), 'exit $secret', '4').status",
        4,
    ),
    "connection_loader, with no input": (
        "adapter.run_on_new_connection(dict(ansible.describe_connection(), may_pipe=0), 'exit $secret', '5').status",
        5,
    ),
    "the interval of polling": (
        "adapter.poll_less_often() or adapter.constants.DEFAULT_INTERNAL_POLL_INTERVAL",
        0.02,
    ),
    "get_play": ("[ansible.strategy, ansible.has_failure_limit]", ["linear", False]),
    "the variable manager": ("ansible.role_variable('numbers', ansible.variables_of('lost'))", [1, {"a": "lost"}]),
    "the inventory": ("ansible.hosts_beyond_limit()", ["beyond"]),
    "TaskQueueManager": (
        "list(ansible.absences(['lost', 'failed', 'ended']).values())",
        ["unreachable", "failed", "ended"],
    ),
    "its unreachable hosts": ("list(adapter.unreachable_hosts())", ["lost"]),
    "its statistics": ("ansible.ignored_failures('first')", 1),
    "Display._final_q": ("relayed()", [None]),
}


@pytest.mark.parametrize(("pythons", "series"), [((10, 12), "2.17"), ((11,), "*")], ids=["oldest", "newest"])
def test_each_private_part_of_ansible_does_what_the_adapter_expects(tmp_path, pythons, series):
    files = {
        "action_plugins/probe.py": PROBE,
        "uses.json": json.dumps({what: call for what, (call, _) in USES.items()}),
        "texts.yml": "- '{{ a }}'\n- !unsafe '{{ a }}'\n",
        "roles/probe/handlers/main.yml": "- {name: reload, listen: topic, debug: {}}\n",
        "roles/probe/files/key": "a key",
        "roles/probe/templates/list.j2": '["{{ inventory_hostname }}"]',
        "roles/probe/defaults/main.yml": "empty: default\n",
        TASKS: "- fail:\n  ignore_errors: true\n- probe: {given: 1, left_out: null}\n  environment: {WORD: a}\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    variables = {"numbers": [1, {"a": "{{ inventory_hostname }}"}], "omitted": "{{ omit }}", "empty": None}
    play = {"hosts": "all", "gather_facts": False, "throttle": 3, "roles": ["probe"]}
    play["vars"] = {**variables, "broken": "{{ undefined_thing }}"}
    play["pre_tasks"] = [
        {"raw": "test {{ inventory_hostname }} != failed"},
        {"meta": "end_host", "when": "inventory_hostname == 'ended'"},
    ]
    hosts = {"first": {}, "lost": unreachable(tmp_path), "failed": {}, "ended": {}, "beyond": {}}
    program = ansible_programs(find_python(*pythons), series) / "ansible-playbook"
    result = run_playbook(tmp_path, [play], hosts, "--limit=!beyond", fails=True, program=program)
    assert result.recap["first"]["failed"] == 0, result.stdout + result.stderr
    assert json.loads((tmp_path / "found.json").read_text()) == {what: value for what, (_, value) in USES.items()}
    assert "printed by way of the worker" in result.stdout


def test_no_other_file_reaches_into_ansible():
    names = r"task|connection(?!\()|templar|loader|play_context|execute_module|low_level\w+|final_q"
    private = re.compile(rf"\._({names})\b")
    imports = re.compile(r"^\s*from ansible\.(executor|playbook|_internal|plugins\.loader)", re.MULTILINE)
    sources = [
        path for part in ("action", "callback", "plugin_utils") for path in CHECKOUT.glob(f"plugins/{part}/**/*.py")
    ]
    users = [path.name for path in sources if private.search(path.read_text()) or imports.search(path.read_text())]
    assert sorted(users) == ["_ansible.py", "_ansible_templates.py", "_ansible_variables.py"]
