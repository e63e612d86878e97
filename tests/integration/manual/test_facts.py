"""What the manual says of the code and the tests is so."""

import re

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import ErrorCode
from support.tools import CHECKOUT


def page(name):
    return (CHECKOUT / "docs" / name).read_text()


def test_the_error_codes_are_those_of_the_code():
    source = "".join(path.read_text() for path in CHECKOUT.glob("plugins/**/*.py"))
    used = {code.value for code in ErrorCode if f"ErrorCode.{code.name}" in source}
    assert len(used) == len(ErrorCode)
    first_cells = re.findall(r"^\| (`.*?) \|", page("errors.md"), re.MULTILINE)
    assert {code for cell in first_cells for code in re.findall(r"\w+", cell)} == used


def test_each_promise_names_tests_that_exist():
    rows = re.findall(r"^\| .* \| `(\S+\.py)` \| (.*) \|$", page("trust.md"), re.MULTILINE)
    assert rows
    gone = []
    for file, cell in rows:
        tests = re.findall(r"^def (test_\w+)", (CHECKOUT / "tests" / file).read_text(), re.MULTILINE)
        gone += sorted(set(re.findall(r"\w+", cell)) - set(tests))
    assert gone == []


def test_the_crash_states_add_up():
    section = page("trust.md").partition("## Limits")[0]
    *jobs, total = map(int, re.findall(r"^\| [a-z ]+ \| (\d+) \|$", section, re.MULTILINE))
    assert sum(jobs) == total
    assert f"{total} crash states" in (CHECKOUT / "README.md").read_text()


def test_links_between_pages_lead_somewhere():
    broken = []
    for source in [*CHECKOUT.glob("*.md"), *CHECKOUT.glob("docs/**/*.md")]:
        for file, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", source.read_text()):
            target = source.parent / file if file else source
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{source.relative_to(CHECKOUT)}: {file}#{anchor}")
    assert broken == []


def anchors_of(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
