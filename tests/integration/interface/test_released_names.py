"""No name that the last release's manual shows may vanish. test_reference.py holds the code to the documentation."""

import ast
import functools
import re
import runpy
from pathlib import Path

import yaml

from support.docs_pages import is_inner
from support.tools import CHECKOUT

RELEASED = Path(__file__).with_name("released.txt")
load = functools.partial(yaml.load, Loader=yaml.CSafeLoader)


def texts_in(path):
    """Each string that a plugin assigns to a name in capitals."""
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Constant):
            yield ast.unparse(node.targets[0]), node.value.value


def nested(what, entries, prefix=""):
    for name, entry in (entries or {}).items():
        for spelling in (name, *entry.get("aliases", ())):
            yield f"{what} {prefix}{spelling}"
        # A list that may also be given as text has the type raw, and can name its choices only in its description.
        described = re.findall(r"V\((\w+)\)", str(entry["description"])) if entry.get("type") == "raw" else ()
        yield from (f"{what} {prefix}{name}={choice}" for choice in entry.get("choices", described))
        inner = entry.get("suboptions") or entry.get("options") or entry.get("contains")
        yield from nested(what, inner, f"{prefix}{name}.")


def plugin_names(checkout, path):
    texts = dict(texts_in(path))
    documentation = load(texts["DOCUMENTATION"])
    what = f"{path.parent.name.removesuffix('s')} {path.stem}"
    yield what
    yield from nested(f"{what} option", documentation.get("options"))
    for fragment in documentation.get("extends_documentation_fragment", ()):
        file, _, part = fragment.removeprefix("imagefleet.linux.").partition(".")
        fragments = runpy.run_path(str(checkout / f"plugins/doc_fragments/{file}.py"))["ModuleDocFragment"]
        text = getattr(fragments, part.upper() or "DOCUMENTATION")
        yield from nested(f"{what} option", load(text).get("options"))
    yield from nested(f"{what} return", load(texts.get("RETURN", "")))


def names_in(checkout):
    for kind in ("modules", "filter", "test"):
        for path in checkout.glob(f"plugins/{kind}/[a-z]*.py"):
            if not is_inner(path.stem):
                yield from plugin_names(checkout, path)
    yield from (f"callback {path.stem}" for path in checkout.glob("plugins/callback/[a-z]*.py"))
    for role in checkout.glob("roles/*"):
        specs = load((role / "meta/argument_specs.yml").read_text())["argument_specs"]
        yield from nested(f"role {role.name} variable", specs["main"]["options"])
        # A role checks its choices itself, and so has them only in its descriptions.
        for name, option in specs["main"]["options"].items():
            words = re.findall(r"V\((\w+)\)", str(option["description"]))
            yield from (f"role {role.name} variable {name}={word}" for word in words)
    yield from (f"playbook {path.stem}" for path in checkout.glob("playbooks/*.yml"))
    for group, modules in load((checkout / "meta/runtime.yml").read_text())["action_groups"].items():
        yield from (f"group {group} {module}" for module in modules if not is_inner(module))
    cells = re.findall(r"(?m)^\| (`.*?) \|", (checkout / "docs/errors.md").read_text())
    yield from (f"error {code}" for cell in cells for code in re.findall(r"\w+", cell))


def test_every_released_name_is_still_there():
    released = RELEASED.read_text().splitlines()
    assert "module sysupdate_transfer option state=staged" in released
    assert sorted(set(released) - set(names_in(CHECKOUT))) == []


if __name__ == "__main__":
    print(*sorted(set(names_in(Path.cwd()))), sep="\n")
