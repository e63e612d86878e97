"""The templates and conditions in a task. Ansible reads each of them only when it runs the task."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping

from jinja2 import Environment, TemplateSyntaxError, nodes

_CONDITIONS = ("when", "failed_when", "changed_when", "until", "that")
# A fault in a name costs only a warning, and one in a variable nothing until it is used.
_LEFT_OUT = ("name", "vars")
# Ansible takes a backslash in a string literally, where Jinja would refuse "C:\users".
_ESCAPE = re.compile(r"""\\([^\\"'])|(\\.)""", re.DOTALL)
_ENVIRONMENT = Environment(extensions=["jinja2.ext.do", "jinja2.ext.loopcontrols", "jinja2.ext.i18n"])


def templates_in(task: Mapping[str, object], is_template: Callable[[str], bool]) -> Iterator[str]:
    """A condition comes as the template that evaluates it."""

    def walk(value: object, is_condition: bool, holds_conditions: bool) -> Iterator[str]:
        if isinstance(value, Mapping):
            for key, item in value.items():
                is_assert = str(key).rpartition(".")[2] == "assert"
                yield from walk(item, holds_conditions and key in _CONDITIONS, holds_conditions and is_assert)
        elif isinstance(value, list):
            for item in value:
                yield from walk(item, is_condition, False)
        elif isinstance(value, str) and value.strip() and is_template(value) and not value.startswith("#jinja2:"):
            if any(start in value for start in ("{{", "{%", "{#")):
                yield value
            elif is_condition:
                yield f"{{{{ {value} }}}}"

    return walk({key: value for key, value in task.items() if key not in _LEFT_OUT}, False, True)


def template_fault(template: str, knows: Callable[[str, str], bool]) -> str | None:
    """`knows` says whether a filter or a test exists. The template may hold a secret, so it is not shown."""
    try:
        tree = _ENVIRONMENT.parse(_ESCAPE.sub(r"\1\2", template))
    except TemplateSyntaxError as error:
        return f"a template or condition cannot be read: {error.message}"
    return next((f"there is no {kind} {name}" for kind, name in _plugins(tree) if not knows(kind, name)), None)


def _plugins(node: nodes.Node) -> Iterator[tuple[str, str]]:
    """As in Jinja, one that stands in a branch need not exist."""
    if isinstance(node, (nodes.Filter, nodes.Test)):
        yield "filter" if isinstance(node, nodes.Filter) else "test", node.name
    if not isinstance(node, (nodes.If, nodes.CondExpr)):
        for child in node.iter_child_nodes():
            yield from _plugins(child)
