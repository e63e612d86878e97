"""Runs in a Python of the host and says whether it is enough. It is never imported on the controller.

The argument is the name by which that Python was started. With `compile` after it, it also writes its bytecode.
"""

from __future__ import annotations

import importlib.util
import os
import sys

# Ansible or the collection cannot start without these. Debian's python3-minimal has only some.
ESSENTIAL = (
    "argparse concurrent dataclasses datetime decimal difflib email hashlib hmac http json queue runpy selectors "
    "shlex shutil subprocess tarfile tempfile typing urllib uuid zipfile zlib"
)
# These need a library each, so only an import shows that they work.
USEFUL = "_bz2 _ctypes _lzma _ssl"
ALSO_COMPILED = (
    "ast base64 concurrent.futures.thread configparser ctypes.util email.mime.multipart email.policy encodings.cp437 "
    "encodings.idna glob gzip http.cookiejar importlib.metadata inspect locale logging mimetypes pathlib pkgutil "
    "platform ssl traceback urllib.request"
)
CLONE_NEWNS, MS_REC_PRIVATE, MNT_DETACH = 0x20000, 0x44000, 2


def imports(name: str) -> bool:
    try:
        __import__(name)
    except ImportError:
        return False
    return True


def fingerprints(paths: list[str]) -> list[object]:
    return [os.path.exists(path) and (os.stat(path).st_size, os.stat(path).st_mtime) for path in paths]


def lives_in_extension() -> bool:
    """Looks beneath the merged extensions, in a mount namespace that ends with this process."""
    merged = [top for top in ("/usr", "/opt") if os.path.isdir(top + "/.systemd-sysext") and os.path.ismount(top)]
    if not merged or not imports("ctypes"):
        return False
    libc = sys.modules["ctypes"].CDLL(None)
    paths = [sys.executable, *(getattr(module, "__file__", None) or "" for module in sys.modules.values())]
    above = fingerprints(paths)
    if libc.unshare(CLONE_NEWNS) != 0:
        # Who cannot do that cannot replace an extension either.
        return False
    if libc.mount(None, b"/", None, MS_REC_PRIVATE, None) != 0:
        return True
    return any(libc.umount2(top.encode(), MNT_DETACH) != 0 for top in merged) or fingerprints(paths) != above


def write_bytecode() -> None:
    """For all that is loaded by then, since Python has imported some modules before it got here."""
    sys.dont_write_bytecode = False
    for name in f"{ESSENTIAL} {ALSO_COMPILED}".split():
        imports(name)
    for module in list(sys.modules.values()):
        cached = getattr(module, "__cached__", None)
        if cached and not os.path.exists(cached):
            __import__("py_compile").compile(module.__file__, cached)


def main(name: str, *extra: str) -> int:
    if "compile" in extra:
        write_bytecode()
    absent = [module for module in ESSENTIAL.split() if not importlib.util.find_spec(module)]
    broken = [module[1:] for module in USEFUL.split() if not imports(module)]
    if sys.hexversion < 0x03090000:
        verdict = "unusable is older than 3.9"
    elif absent or broken:
        verdict = ("unusable" if absent else "partial") + " lacks the modules " + ", ".join(absent + broken)
    elif not extra and lives_in_extension():
        verdict = "extension lives in a system extension, which a run may replace"
    else:
        verdict = "enough"
    sys.stdout.write(f"\nimagefleet\tpython\t{name}\t{verdict}\n")
    return int(verdict != "enough")


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
