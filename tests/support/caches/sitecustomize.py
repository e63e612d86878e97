"""Python loads this in each run of Ansible and of a module. It keeps what they would work out anew every time."""

import atexit
import contextlib
import gc
import hashlib
import marshal
import os
import sys
import zipimport


def remembered(key, work):
    entry = os.path.join(os.environ["BYTECODE_CACHE"], hashlib.sha256(key + sys.version.encode()).hexdigest())
    if not os.path.exists(entry):
        with open(f"{entry}.{os.getpid()}", "wb") as file:
            marshal.dump(work(), file)
        os.replace(file.name, entry)
    with open(entry, "rb") as file:
        return marshal.loads(file.read())


def keep_bytecode():
    """Ansible sends a module as zipped source, which Python compiles on every run."""
    compile_source = zipimport._compile_source

    def cached(path, source):
        return remembered(source + path.partition(".zip")[2].encode(), lambda: compile_source(path, source))

    zipimport._compile_source = cached


def keep_methods():
    """The module dataclasses compiles the methods of each class at every start. One file holds them all."""
    import dataclasses

    path = os.path.join(os.environ["BYTECODE_CACHE"], f"methods-{sys.hexversion:x}")
    known = {}
    with contextlib.suppress(OSError, EOFError, ValueError), open(path, "rb") as file:
        while True:
            known.update(marshal.load(file))

    def cached(source, *namespaces):
        if source not in known:
            known[source] = marshal.dumps(compile(source, "<string>", "exec"))
            with contextlib.suppress(OSError), open(path, "ab", buffering=0) as file:
                file.write(marshal.dumps({source: known[source]}))
        exec(marshal.loads(known[source]), *namespaces)

    dataclasses.exec = cached


def keep_tables():
    """At every start, Ansible parses its long lists of settings and of plugins that have moved."""
    import yaml

    load = yaml.load

    def cached(stream, Loader):
        if str(getattr(stream, "name", "")).endswith("/ansible/config/base.yml"):
            stream = stream.read()
        if isinstance(stream, bytes) and b"Ansible Project" in stream[:50]:
            return remembered(stream, lambda: load(stream, Loader))
        return load(stream, Loader)

    yaml.load = cached


def keep_archives(cache):
    """Ansible takes a second to zip a module, and keeps the archive for one run. Here it gets those of earlier runs."""
    import shutil
    import tempfile

    installation = f"{sys.prefix} {os.environ.get('ANSIBLE_COLLECTIONS_PATH')}"
    kept = os.path.join(cache, hashlib.sha256(installation.encode()).hexdigest())
    os.makedirs(kept, exist_ok=True)
    make_directory, remove_directory = tempfile.mkdtemp, shutil.rmtree

    def mkdtemp(*arguments, **options):
        directory = make_directory(*arguments, **options)
        if _is_of_a_run(directory):
            os.mkdir(f"{directory}/ansiballz_cache")
            _link_archives(kept, f"{directory}/ansiballz_cache")
        return directory

    def rmtree(directory, *arguments, **options):
        if _is_of_a_run(directory):
            _link_archives(f"{directory}/ansiballz_cache", kept)
        remove_directory(directory, *arguments, **options)

    tempfile.mkdtemp, shutil.rmtree = mkdtemp, rmtree


def _is_of_a_run(directory):
    return os.path.basename(str(directory)).startswith(f"ansible-local-{os.getpid()}")


def _link_archives(source, destination):
    """Not a test's own modules, since another test may use the same name."""
    for name in os.listdir(source):
        is_shipped = name.startswith(("ansible.modules.", "ansible_collections.imagefleet."))
        if is_shipped and not name.endswith((".lock", "-part")):
            # Another run may have been quicker, or this one may lie on another file system.
            with contextlib.suppress(OSError):
                os.link(f"{source}/{name}", f"{destination}/{name}")


keep_bytecode()
# Only pytest sets this, so a benchmark times Ansible as it is.
if "ARCHIVE_CACHE" in os.environ:
    # These processes are short, and would spend a fifth of their time on looking for garbage.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    keep_methods()
    if any(word.endswith("ansible-playbook") for word in getattr(sys, "orig_argv", [])[:3]):
        keep_tables()
        keep_archives(os.environ["ARCHIVE_CACHE"])
