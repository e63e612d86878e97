"""Checks that imports point down the layers and stages, that none go in a circle, and that folders stay small."""

from __future__ import annotations

import ast
import sys
from collections import Counter
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

# Top first. A part may import itself and any lower layer, but not its neighbours.
LAYERS = (
    ("action", "callback", "doc_fragments", "filter", "lookup", "modules", "test"),
    ("plugin_utils",),
    ("_module",),
    ("_trial",),
    ("_configure",),
    ("_publish", "_sysext", "_sysupdate"),
    ("_payload",),
    ("_system",),
    ("_formats",),
    ("_errors",),
    ("_compile_once", "_python", "_secrets", "_values"),
)
# Inside a package, a stage may import only the stages before it. The files at its top may import all.
STAGES = {
    "_sysupdate": ("definitions", "state", "plan", "apply"),
    "_sysext": ("definitions", "state", "plan", "apply"),
    "_rollout": ("settings", "host", "planning", "fleet", "report", "dispatch"),
}
# The same as LAYERS, inside plugin_utils.
CONTROLLER_LAYERS = (
    ("_rollout",),
    ("_configure", "_role_checks", "_services"),
    ("_role_files", "_role_options", "_runtime"),
    ("_ansible_variables", "_relay"),
    ("_ansible_templates", "_controller_files", "_progress", "_role_variables"),
    ("_ansible", "_role_table"),
    ("_marks", "_shared_list", "_templating", "_text", "_variables"),
)
MOUNTING = {
    "before_merge",
    "in_both_views",
    "unmerged_view",
    "inspect_extensions",
    "open_extension",
    "forecast",
    "syscalls",
}
MAX_FILES = 14
DEPTHS = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
CONTROLLER_DEPTHS = {part: depth for depth, layer in enumerate(CONTROLLER_LAYERS) for part in layer}

Name = tuple[str, ...]


def part_of(name: Name) -> str:
    return name[1] if name[0] == "module_utils" and len(name) > 1 else name[0]


def imports_of(name: Name, path: Path) -> Iterator[tuple[int, bool, Name]]:
    """The line, whether the import is relative, and the full name of each thing imported."""
    for node in ast.walk(ast.parse(path.read_bytes(), path)):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, False, tuple(alias.name.split("."))) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = name[: -node.level] + tuple(node.module.split(".") if node.module else ())
            yield from ((node.lineno, node.level > 0, (*package, alias.name)) for alias in node.names)


def rollout_objection(name: Name, is_relative: bool, imported: Name) -> str | None:
    if name[:2] != ("plugin_utils", "_rollout"):
        return None
    if imported[0] == "time" and name[2:] != ("dispatch", "clock"):
        return "a rollout gets its clock passed in"
    is_own = imported[0] == "module_utils" or imported[:3] == name[:3]
    if name[2] == "host" and not (is_own if is_relative else imported[0] in sys.stdlib_module_names):
        return "a host's states may import only the standard library and module_utils"
    return None


def objection(name: Name, is_relative: bool, imported: Name) -> str | None:
    if not is_relative:
        if imported[0] == "ansible_collections":
            return "use a relative import"
        if imported[0] == "subprocess" and name[0] in ("modules", "module_utils"):
            return "host code runs programs through Machine.run"
        return None
    own, other = part_of(name), part_of(imported)
    if name[0] == "modules" and other == "plugin_utils":
        return "plugin_utils is not sent to hosts"
    if other != own and DEPTHS.get(other, -1) <= DEPTHS[own]:
        return f"{own} must not import {other}"
    if own == other == "plugin_utils" and len(imported) > 1:
        own, other = name[1], imported[1]
        if other != own and CONTROLLER_DEPTHS.get(other, -1) <= CONTROLLER_DEPTHS[own]:
            return f"{own} must not import {other}"
    order = STAGES.get(own, ()) if other == own and len(name) > 3 and len(imported) > 2 else ()
    if name[2:3] and name[2] in order and imported[2] in order[order.index(name[2]) + 1 :]:
        return f"{own}/{name[2]} must not import {imported[2]}"
    if name[2:3] == ("plan",) and imported[-1] in MOUNTING:
        return f"a plan enters no namespace and mounts nothing, as {imported[-1]} does"
    return None


def find_problems(plugins: Path) -> Iterator[str]:
    files = {path.relative_to(plugins).with_suffix("").parts: path for path in sorted(plugins.rglob("*.py"))}
    graph: TopologicalSorter[Path] = TopologicalSorter()
    for folder, count in Counter(name[:-1] for name in files if name[0].endswith("_utils")).items():
        if count > MAX_FILES:
            yield f"{plugins.joinpath(*folder)}: {count} source files are more than {MAX_FILES}"
        if len(folder) > 2 and folder[1] in STAGES and folder[2] not in STAGES[folder[1]]:
            yield f"{plugins.joinpath(*folder)}: {folder[2]} has no place in the order of {folder[1]}"
    for name, path in files.items():
        if part_of(name) not in DEPTHS:
            yield f"{path}: {part_of(name)} has no place in the layers"
            continue
        if name[0] == "plugin_utils" and name[1] not in CONTROLLER_DEPTHS:
            yield f"{path}: {name[1]} has no place in the layers of plugin_utils"
            continue
        for line, is_relative, imported in imports_of(name, path):
            if problem := objection(name, is_relative, imported) or rollout_objection(name, is_relative, imported):
                yield f"{path}:{line}: {problem}"
            if is_relative and (other := files.get(imported) or files.get(imported[:-1])):
                graph.add(path, other)
    try:
        graph.prepare()
    except CycleError as error:
        yield "circular import: " + " <- ".join(map(str, error.args[1]))


if __name__ == "__main__":
    sys.exit("\n".join(dict.fromkeys(find_problems(Path(sys.argv[1])))) or None)
