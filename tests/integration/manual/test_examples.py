"""Runs the YAML blocks of each page from top to bottom. docs/development.md explains the markers."""

import re
import textwrap

import pytest
import yaml

from support.docs_host import Scene, publish_examples
from support.tools import CHECKOUT

BLOCK = re.compile(r"^(?: *<!-- test: (?P<marker>[^\n]*?) -->\n+)? *```ya?ml\n(?P<text>.*?)^ *```", re.M | re.S)
PAGES = [page for page in (CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))) if page.exists()]


@pytest.fixture(scope="module")
def server(tmp_path_factory, signer):
    server = publish_examples(tmp_path_factory.mktemp("examples"), signer)
    yield server
    server.close()


@pytest.fixture
def scene(tmp_path, server, mount):
    scene = Scene(tmp_path, server, mount)
    yield scene
    scene.close()


def run_example(scene, marker, text):
    if marker.startswith("skip, "):
        assert yaml.safe_load(text)
        return
    example = yaml.safe_load(scene.localize(text))
    if marker.startswith("vars for "):
        process = scene.run(marker.removeprefix("vars for "), example)
    elif marker.startswith("file "):
        path = scene.project / marker.removeprefix("file ")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(scene.localize(text))
        return
    else:
        assert not marker and isinstance(example, list), "neither plays nor tasks, and no known marker says what it is"
        are_plays = any("hosts" in item or "import_playbook" in str(list(item)) for item in example)
        process = scene.run(example if are_plays else [{"hosts": "all", "gather_facts": False, "tasks": example}], {})
    assert any(counters["ok"] for counters in process.recap.values()), "the example ran no task"


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(scene, page):
    for block in BLOCK.finditer(page.read_text()):
        print(block[0])
        run_example(scene, block["marker"] or "", textwrap.dedent(block["text"]))


def test_a_wrong_example_is_noticed(scene):
    with pytest.raises(AssertionError, match="Unsupported parameters"):
        run_example(scene, "", "- imagefleet.linux.os_release_facts: {rot: /}")
