import sys

from support.tools import CHECKOUT, run


def test_the_drawing_of_a_hosts_states_is_current(tmp_path):
    manual, page = (CHECKOUT / "docs/architecture.md").read_text(), tmp_path / "page.md"
    before, rest = manual.split("<!-- states -->\n")
    page.write_text(f"{before}<!-- states -->\n{rest[rest.index('<!-- end -->') :]}")
    run(sys.executable, CHECKOUT / "tools/draw_states.py", page, env={"PYTHONPATH": f"{CHECKOUT}/.build/collections"})
    assert page.read_text() == manual, "run make docs"
