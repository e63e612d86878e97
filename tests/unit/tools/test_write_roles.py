import sys

from support.tools import CHECKOUT, run


def test_the_defaults_and_argument_specs_are_those_of_the_table(tmp_path):
    def texts(roles):
        paths = (*roles.glob("*/defaults/*"), *roles.glob("*/meta/argument_specs.yml"))
        return {path.relative_to(roles): path.read_text() for path in paths}

    run(sys.executable, CHECKOUT / "tools/write_roles.py", tmp_path)
    assert texts(CHECKOUT / "roles") == texts(tmp_path) != {}, "run `make docs`"
