"""Runs the YAML blocks of each page from top to bottom. docs/development.md explains the markers."""

import pytest
import yaml

from support.docs_pages import Block, blocks_of, unprinted
from support.tools import CHECKOUT

# test_first_fleet.py, slips/test_start.py and tests/services follow these.
FOLLOWED = {CHECKOUT / f"docs/{name}.md" for name in ("first-fleet", "kubernetes", "projects", "services")}
PAGES = [CHECKOUT / "README.md", *sorted(set(CHECKOUT.glob("docs/*.md")) - FOLLOWED)]


def run_example(scene, block, *flags):
    """Returns what it printed."""
    if block.marker.startswith("skip, "):
        assert yaml.safe_load(block.text)
        return ""
    if block.marker.startswith("file "):
        assert yaml.safe_load(block.text)
        scene.save(block.marker.removeprefix("file "), block.text)
        return ""
    example = yaml.safe_load(scene.localize(block.text))
    if block.marker == "first plays":
        scene.first_plays = example
        return ""
    if block.marker.startswith("vars for "):
        process = scene.run(block.marker.removeprefix("vars for "), example, *flags)
    else:
        assert not block.marker and isinstance(example, list), "neither plays nor tasks, and no marker says what it is"
        are_plays = any("hosts" in item or "import_playbook" in str(list(item)) for item in example)
        plays = example if are_plays else [{"hosts": "all", "gather_facts": False, "tasks": example}]
        is_mixed = any(item.get("hosts") == "all" for item in [*scene.first_plays, *example])
        process = scene.run([*scene.first_plays, *plays], {}, *flags, is_mixed=is_mixed)
        assert "no hosts matched" not in process.stdout
    assert any(counters["ok"] for counters in process.recap.values()), "the example ran no task"
    return scene.as_in_the_docs(process.stdout + process.stderr)


def has_examples(page):
    return any(block.language == "yaml" for block in blocks_of(page))


@pytest.mark.parametrize("page", filter(has_examples, PAGES), ids=lambda page: page.name)
def test_the_examples_of_a_page_run_and_print_what_it_shows(scene, page):
    blocks, wrong = blocks_of(page), []
    for block, following in zip(blocks, [*blocks[1:], None]):
        if block.language == "yaml":
            command, shown = following.session()[0] if following and following.marker == "prints" else ("", [])
            printed = run_example(scene, block, *{"--check", "--diff"}.intersection(command.split()))
            print(block.text, printed)
            wrong += unprinted(shown, printed)
        elif following:
            assert following.marker != "prints", "output must follow the example that prints it"
    assert wrong == []


def test_a_wrong_example_is_noticed(scene):
    with pytest.raises(AssertionError, match="Unsupported parameters"):
        run_example(scene, Block("", "yaml", "- imagefleet.linux.os_release_facts: {rot: /}"))


@pytest.mark.parametrize(
    ("shown", "wrong"),
    [
        (["TASK [a] ***", "...", "", "ok: [host1] took … s"], []),
        (["changed: [host1] took 3 s"], ["changed: [host1] took 3 s"]),
        (["ok: [host1]"], ["ok: [host1]"]),
        (["noise", "TASK [a] ***"], ["TASK [a] ***"]),
    ],
)
def test_wrong_output_is_noticed(shown, wrong):
    assert unprinted(shown, "TASK [a] **********\nnoise\nok: [host1]  took 3 s\n") == wrong
