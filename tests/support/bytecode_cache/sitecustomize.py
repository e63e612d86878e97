"""Ansible sends a module as zipped source, which Python compiles on every run. Here the result is kept."""

import hashlib
import marshal
import os
import sys
import zipimport

compile_source = zipimport._compile_source


def cached(path, source):
    key = hashlib.sha256(source + f"{path.partition('.zip')[2]} {sys.version}".encode()).hexdigest()
    entry = os.path.join(os.environ["BYTECODE_CACHE"], key)
    if not os.path.exists(entry):
        with open(f"{entry}.{os.getpid()}", "wb") as file:
            marshal.dump(compile_source(path, source), file)
        os.replace(file.name, entry)
    with open(entry, "rb") as file:
        return marshal.loads(file.read())


zipimport._compile_source = cached
