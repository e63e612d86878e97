import pytest

from ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.settings.task_templates import (
    template_fault,
    templates_in,
)


def faults(task):
    found = templates_in(task, lambda text: "unsafe" not in text)
    return [fault for one in found if (fault := template_fault(one, lambda kind, name: name != "missing"))]


@pytest.mark.parametrize(
    ("task", "words"),
    [
        ({"command": "echo {{ a }"}, "cannot be read"),
        ({"command": "docker inspect -f '{{.State}}' app"}, "cannot be read"),
        ({"uri": {"body": {"hosts": ["{% if a %}"]}}}, "cannot be read"),
        ({"when": ["a", "a =! b"]}, "cannot be read"),
        ({"until": "result.rc = 0"}, "cannot be read"),
        ({"ansible.builtin.assert": {"that": ["a is missing"]}}, "there is no test missing"),
        ({"loop": "{{ a | int | missing | list }}"}, "there is no filter missing"),
    ],
)
def test_a_fault_is_found(task, words):
    (fault,) = faults(task)
    assert words in fault


@pytest.mark.parametrize(
    "task",
    [
        {"name": "{{ broken", "vars": {"unused": "{{ broken"}},
        {"command": "unsafe {{.State}}"},
        {"command": "{% raw %}{{.State}}{% endraw %}"},
        {"debug": {"msg": r"{{ a | regex_replace('(\d)\x', 'C:\users\1') ~ 'it\'s \\' }}"}},
        {"copy": {"content": "#jinja2:variable_start_string:'[%'\n{{ not for jinja"}},
        {"uri": {"body": {"when": "at 10:00", "that": "is text"}}, "at": {"until": "1 hour"}},
        {"when": [True, "", "{{ a }} == 1", "a == {'b': {'c': 1}}"]},
        {"debug": {"msg": "{{ a | missing if 'missing' is filter else a }}"}},
    ],
)
def test_what_ansible_can_run_passes(task):
    assert faults(task) == []
