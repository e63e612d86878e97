import sys

import pytest

from support.tools import CHECKOUT, run


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        ({"module_utils/_system/a": "from .._formats.b import c\nfrom .._errors import d"}, ""),
        ({"modules/a": "from ..module_utils._sysext import b\nimport os"}, ""),
        ({"module_utils/_formats/a": "from .._system.b import c"}, "a.py:1: _formats must not import _system"),
        ({"module_utils/_sysext/a": "def f():\n  from .. import _sysupdate"}, "a.py:2: _sysext must not import"),
        ({"modules/a": "from ..plugin_utils.b import c"}, "not sent to hosts"),
        ({"module_utils/_system/a": "import subprocess"}, "Machine.run"),
        ({"action/a": "from ansible_collections.imagefleet import linux"}, "relative import"),
        ({"module_utils/_new/a": ""}, "_new has no place"),
        ({"module_utils/_system/a": "from . import b", "module_utils/_system/b": "from .a import c"}, "circular"),
        ({"module_utils/_sysupdate/plan/a": "from ..state.b import c\nfrom ..options import d"}, ""),
        ({"module_utils/_sysupdate/state/b/a": "from ...apply.c import d"}, "_sysupdate/state must not import apply"),
        ({"module_utils/_sysext/undo/a": ""}, "undo has no place in the order of _sysext"),
        ({"plugin_utils/_rollout/dispatch/a": "from ..._services.b import c\nfrom ..host.d import e"}, ""),
        ({"plugin_utils/_services/a": "from .._rollout.b import c"}, "_services must not import _rollout"),
        ({"plugin_utils/_relay/a": "from .._runtime import b"}, "_relay must not import _runtime"),
        ({"plugin_utils/_rollout/host/a": "from ..fleet.b import c"}, "_rollout/host must not import fleet"),
        ({"plugin_utils/_rollout/host/a": "from ..._ansible import b"}, "may import only the standard library"),
        ({"plugin_utils/_rollout/host/a": "import ansible.errors"}, "may import only the standard library"),
        ({"plugin_utils/_rollout/fleet/a": "import time"}, "gets its clock passed in"),
        ({"plugin_utils/_new": ""}, "_new has no place in the layers of plugin_utils"),
        ({f"plugin_utils/_rollout/a{number}": "" for number in range(15)}, "15 source files"),
    ],
)
def test_imports_must_point_down(tmp_path, files, complaint):
    for name, code in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.py").write_text(code)
    process = run(sys.executable, CHECKOUT / "tools/check_imports.py", tmp_path, check=False)
    assert process.returncode == bool(complaint)
    assert complaint in process.stderr
