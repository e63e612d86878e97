import json
import sys
import zipfile

import pytest

from support.interpreters import find_python
from support.tools import CHECKOUT, COLLECTIONS, run

SCRIPT = """
import sys
sys.path.insert(0, sys.argv[1])
import ours._compile_once
sys.addaudithook(lambda event, arguments: event == "compile" and print(arguments[1]))
import ours.inner.part, theirs
print(ours.inner.__file__, ours.inner.part.__file__, ours.inner.part.VALUE, theirs.VALUE, file=sys.stderr)
"""


@pytest.mark.parametrize("versions", [(9, 9), (11, 99)])
def test_each_file_in_the_archive_is_compiled_once(tmp_path, versions):
    path = tmp_path / "payload.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(CHECKOUT / "plugins/module_utils/_compile_once.py", "ours/_compile_once.py")
        for name in ("ours/__init__.py", "ours/inner/__init__.py", "ours/inner/part.py", "theirs.py"):
            archive.writestr(name, "VALUE = 7\n")
    process = run(find_python(*versions), "-B", "-c", SCRIPT, path)
    ours = [f"{path}/ours/inner/__init__.py", f"{path}/ours/inner/part.py"]
    assert [name for name in process.stdout.split() if "/ours/" in name] == ours
    assert process.stderr.split() == [*ours, "7", "7"]


def test_the_collector_is_off_only_until_a_module_starts_its_work():
    script = """
import gc
from ansible.module_utils.testing import patch_module_args
from ansible_collections.imagefleet.linux.plugins.module_utils._module import Module, run_module
assert gc.isenabled(), "outside an archive, as on the controller, it is left alone"
gc.disable()
with patch_module_args({}):
    run_module(Module(argument_spec={}), lambda machine: {"collects": gc.isenabled()})
"""
    assert json.loads(run(sys.executable, "-c", script, env={"PYTHONPATH": str(COLLECTIONS)}).stdout)["collects"]
