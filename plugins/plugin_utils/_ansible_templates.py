"""Renders a template as ansible.builtin.template would. As _ansible.py does, it uses what Ansible keeps private."""

from __future__ import annotations

from collections.abc import Sequence

from ansible import template
from ansible.errors import AnsibleError
from ansible.plugins.loader import lookup_loader

from ..module_utils._errors import ErrorCode, FleetError
from ._ansible import Ansible

# Before ansible-core 2.19, text that looks like JSON would come back as a value.
_AS_TEXT = {} if hasattr(template, "trust_as_template") else {"convert_data": False, "jinja2_native": False}


def render_template(ansible: Ansible, name: str, more_places: Sequence[str]) -> str:
    action = ansible._action
    places = [*action._task.get_search_path(), *more_places]
    lookup = lookup_loader.get("ansible.builtin.template", loader=action._loader, templar=action._templar)
    try:
        path = action._loader.path_dwim_relative_stack(places, "templates", name)
        (text,) = lookup.run([path], {**ansible.variables, "ansible_search_path": places}, **_AS_TEXT)
    except AnsibleError as error:
        cause = str(error).partition("\n\n")[0].strip().rstrip(".")
        raise FleetError(ErrorCode.INVALID_OPTION, f"the template {name} cannot be rendered: {cause}") from error
    return "" if text is None else str(text)
