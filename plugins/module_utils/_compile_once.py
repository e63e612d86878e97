"""Importing this file cuts what a host spends on loading the others.

Ansible sends a module as a zip archive of sources. Python's importer compiles each file in it twice, the first time
only to learn its name. In this folder of the archive, the name is worked out instead.
"""

from __future__ import annotations

import gc
import os
import sys
import zipimport

_FOLDER = os.path.dirname(__file__)


class _Importer(zipimport.zipimporter):
    def __init__(self, path: str) -> None:
        if not f"{path}/".startswith(f"{_FOLDER}/"):
            raise ImportError(f"{path} is not part of the collection")
        super().__init__(path)

    def get_filename(self, fullname: str) -> str:
        path = os.path.join(self.archive, self.prefix, fullname.rpartition(".")[2])
        return f"{path}/__init__.py" if self.is_package(fullname) else f"{path}.py"


if isinstance(sys.path_importer_cache.get(_FOLDER), zipimport.zipimporter):
    sys.path_hooks.insert(0, _Importer)
    del sys.path_importer_cache[_FOLDER]
    # Loading code makes many objects and little garbage. run_module turns the collector on again.
    gc.disable()
