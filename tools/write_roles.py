"""Writes each role's defaults and argument spec from the table of variables, below the directory given."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

CHECKOUT = Path(__file__).resolve().parents[1]
NOTICE = "---\n# Written by `make docs` from plugins/plugin_utils/_role_table. Change the table, not this file.\n"
FORMS = (
    "A list or a mapping may also be given as text, as C(-e) and INI inventories do. A variable that is empty has its "
    "default. The role checks the values itself, which is why they have the type C(raw) here."
)


class Dumper(yaml.SafeDumper):
    """Indents lists, as ansible-lint wants."""

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)

    def ignore_aliases(self, data: object) -> bool:
        return True


def dumped(data: object) -> str:
    return yaml.dump(data, Dumper=Dumper, sort_keys=False, width=100)


def options(rows: Mapping[str, Any], *, are_keys: bool = False) -> dict[str, Any]:
    """Ansible's own refusal of a value would print the whole spec, so it gets none to refuse. It leaves keys alone."""
    return {
        name: {key: value for key, value in option(row, are_keys) if value is not None} for name, row in rows.items()
    }


def option(row: Any, is_key: bool) -> Iterator[tuple[str, object]]:
    yield "description", row.description
    yield "type", "raw"
    yield "required", row.required or None
    yield "choices", list(row.read.words) if is_key and hasattr(row.read, "words") else None
    yield "default", None if "{{" in str(row.default) else row.default
    yield "version_added", row.added
    yield "options", row.keys and options(row.keys.rows, are_keys=True)


def defaults(name: str, rows: Mapping[str, Any]) -> Iterator[str]:
    for variable, row in rows.items():
        # The operator's tasks run inside the rollout, and may use any of its variables.
        if row.default is not None or name == "rollout":
            text = dumped({variable: row.default})
            yield text if variable.startswith(name) else text.replace("\n", " # noqa: var-naming[no-role-prefix]\n", 1)


def write_roles(directory: Path) -> None:
    sys.path.insert(0, str(CHECKOUT))
    for name, role in importlib.import_module("plugins.plugin_utils._role_variables").ROLES.items():
        main = {
            "short_description": role.SUMMARY,
            "version_added": role.ADDED,
            "author": "The imagefleet.linux contributors",
            "description": [*role.DESCRIPTION, FORMS],
            "options": options(role.VARIABLES),
        }
        texts = {
            "defaults/main.yml": "".join(defaults(name, role.VARIABLES)),
            "meta/argument_specs.yml": dumped({"argument_specs": {"main": main}}),
        }
        for file, text in texts.items():
            path = directory / name / file
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(NOTICE + text, encoding="utf-8")


if __name__ == "__main__":
    write_roles(Path(sys.argv[1]))
