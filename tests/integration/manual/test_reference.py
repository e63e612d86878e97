"""ansible-doc is complete and true, and the reference pages say the same."""

import importlib
import json
import os
import re
import sys

import pytest
import yaml
from ansible.module_utils.common.arg_spec import ArgumentSpecValidator

from support.docs_pages import is_inner
from support.tools import CHECKOUT, COLLECTIONS, run

PREFIX = "imagefleet.linux."
ENVIRONMENT = {**os.environ, "ANSIBLE_COLLECTIONS_PATH": str(COLLECTIONS)}
MODULES = sorted(path.stem for path in CHECKOUT.glob("plugins/modules/*.py"))
HOST_MODULES = [name for name in MODULES if "def main(" in (CHECKOUT / f"plugins/modules/{name}.py").read_text()]
PUBLIC_MODULES = [name for name in MODULES if not is_inner(name)]
ROLES = sorted(path.name for path in CHECKOUT.glob("roles/*"))


class Arguments(Exception):
    """Raised in place of making a Module, to see what it would be made with."""

    def __init__(self, argument_spec, **keywords):
        self.spec, self.keywords = argument_spec, keywords


def module_arguments(name):
    def stop(*arguments, **keywords):
        raise Arguments(*arguments, **keywords)

    module = importlib.import_module(f"ansible_collections.{PREFIX}plugins.modules.{name}")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Arguments) as caught:
        patch.setattr(module, "Module", stop)
        module.main()
    return caught.value


@pytest.fixture(scope="module")
def docs():
    listing = run("ansible-doc", "--json", *(PREFIX + name for name in MODULES), env=ENVIRONMENT).stdout
    return {name.removeprefix(PREFIX): doc for name, doc in json.loads(listing).items()}


def flattened(entries, prefix=""):
    for name, entry in (entries or {}).items():
        yield prefix + name, entry
        yield from flattened(
            entry.get("suboptions") or entry.get("options") or entry.get("contains"), f"{prefix}{name}."
        )


def contract(options):
    return {
        name: {
            "type": option.get("type", "str"),
            "elements": option.get("elements"),
            "default": option.get("default"),
            "required": option.get("required", False),
            "choices": set(option.get("choices", ())),
            "aliases": set(option.get("aliases", ())),
        }
        for name, option in flattened(options)
    }


@pytest.mark.parametrize("name", HOST_MODULES)
def test_documented_options_are_those_of_the_argument_spec(docs, name):
    arguments = module_arguments(name)
    assert contract(docs[name]["doc"]["options"]) == contract(arguments.spec)
    assert arguments.keywords["supports_check_mode"]


@pytest.mark.parametrize("name", PUBLIC_MODULES)
def test_a_module_is_described_in_full(docs, name):
    doc, returned = docs[name]["doc"], docs[name]["return"]
    assert doc["module"] == name
    assert all(doc.get(key) for key in ("short_description", "description", "author", "version_added"))
    assert {"check_mode", "diff_mode"} <= doc["attributes"].keys()
    assert "GNU General Public License v3.0" in (CHECKOUT / f"plugins/modules/{name}.py").read_text()[:300]
    assert returned
    assert [key for key, entry in returned.items() if "returned" not in entry] == []
    entries = [*flattened(doc["options"]), *flattened(returned)]
    assert [key for key, entry in entries if not (entry.get("description") and entry.get("type"))] == []

    options = {key for key, _ in flattened(doc["options"])}
    mentioned = re.findall(r"\bO\(([\w.\[\]]+)[=)]", json.dumps(docs[name]))
    assert {option.replace("[]", "") for option in mentioned} <= options
    assert set(re.findall(rf"\bM\({PREFIX}(\w+)\)", json.dumps(docs[name]))) <= set(MODULES)


@pytest.mark.parametrize("name", [name for name in HOST_MODULES if not is_inner(name)])
def test_examples_give_valid_options(docs, name):
    examples = yaml.safe_load(docs[name]["examples"])
    tasks = [task for item in examples for task in item.get("tasks", item.get("block", [item]))]
    calls = [task[PREFIX + name] or {} for task in tasks if PREFIX + name in task]
    assert calls
    arguments = module_arguments(name)
    rules = {key: value for key, value in arguments.keywords.items() if key.startswith(("required_", "mutually_"))}
    for options in calls:
        assert options.keys() <= arguments.spec.keys()
        if "{{" not in json.dumps(options):
            assert ArgumentSpecValidator(arguments.spec, **rules).validate(options).error_messages == []


@pytest.mark.parametrize("name", ROLES)
def test_a_role_specifies_its_public_variables(name):
    role = CHECKOUT / "roles" / name
    options = yaml.safe_load((role / "meta/argument_specs.yml").read_text())["argument_specs"]["main"]["options"]
    defaults = yaml.safe_load((role / "defaults/main.yml").read_text())
    assert defaults.keys() <= options.keys()
    assert [key for key, option in flattened(options) if not option.get("description")] == []
    stated = {key: option["default"] for key, option in options.items() if "default" in option}
    assert stated == {key: defaults.get(key) for key in stated}


@pytest.mark.parametrize(("group", "fragment"), [("all", "_common.root"), ("download", "_download")])
def test_an_action_group_holds_every_module_that_takes_its_options(docs, group, fragment):
    file, _, part = fragment.partition(".")
    texts = importlib.import_module(f"ansible_collections.{PREFIX}plugins.doc_fragments.{file}").ModuleDocFragment
    options = yaml.safe_load(getattr(texts, part.upper() or "DOCUMENTATION"))["options"].keys()
    members = yaml.safe_load((CHECKOUT / "meta/runtime.yml").read_text())["action_groups"][group]
    assert set(members) == {name for name in PUBLIC_MODULES if options <= docs[name]["doc"]["options"].keys()}


def test_the_reference_is_current(tmp_path):
    def pages(directory):
        return {path.name: path.read_text() for path in directory.glob("*.md")}

    run(sys.executable, CHECKOUT / "tools/write_reference.py", tmp_path, env=ENVIRONMENT)
    assert pages(CHECKOUT / "docs/reference") == pages(tmp_path), "run `make docs`"
