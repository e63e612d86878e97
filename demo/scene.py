"""What the demo is made of: releases of a small OS, hosts that run it, and a web server on loopback."""

import hashlib
import json
import lzma
import re
import shutil
import subprocess
import sysconfig
import tempfile
import threading
import uuid
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

HERE = Path(__file__).resolve().parent
APP_STATUS = "usr/lib/app/status"
MIB = 1 << 20
# The type, size in MiB and end of the label of each kind of slot.
SLOTS = {
    "verity": ("2c7357ed-ebd2-46d9-aec1-23d437ec2bf5", 1, "_verity"),
    "root": ("4f68bce3-e8cd-4db1-96e7-fbcaf984b709", 16, ""),
}
# Real files for the image to hold.
LIBRARIES = ("asyncio", "email", "encodings", "http", "logging", "multiprocessing", "pydoc_data", "unittest", "xml")


def run(*argv, **options):
    process = subprocess.run([str(word) for word in argv], capture_output=True, text=True, **options)
    if process.returncode:
        raise SystemExit(f"{argv[0]} failed: {process.stderr}")
    return process.stdout


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def os_release(version):
    return f"ID=foobar\nVERSION_ID=1\nIMAGE_ID=foobarOS\nIMAGE_VERSION={version}\n"


def ext4_image(files, size_mib, libraries=()):
    with tempfile.TemporaryDirectory() as scratch:
        tree, image = Path(scratch, "tree"), Path(scratch, "image")
        for name in libraries:
            source = Path(sysconfig.get_path("stdlib"), name)
            shutil.copytree(source, tree / "usr/lib/python" / name, ignore=shutil.ignore_patterns("__pycache__"))
        for name, content in files.items():
            write(tree / name, content)
        run("mkfs.ext4", "-q", "-b", 4096, "-O", "^has_journal", "-d", tree, image, f"{size_mib}M")
        return image.read_bytes()


def build_release(repository, version, app_status="ok"):
    """Writes a release, and returns its parts. The kernel is a placeholder, and verity one level of hashes."""
    root = ext4_image({"usr/lib/os-release": os_release(version), APP_STATUS: app_status}, SLOTS["root"][1], LIBRARIES)
    verity = b"".join(hashlib.sha256(root[start : start + 4096]).digest() for start in range(0, len(root), 4096))
    parts = {"root": root, "verity": verity, "kernel": f"the kernel of foobarOS {version}\n".encode()}
    for kind in SLOTS:
        write(repository / f"foobarOS_{version}_{uuid.uuid4()}.{kind}.xz", lzma.compress(parts[kind], preset=2))
    write(repository / f"foobarOS_{version}.efi", parts["kernel"])
    tools = {"usr/lib/extension-release.d/extension-release.devel": "ID=foobar\nVERSION_ID=1\n", "usr/bin/debugger": ""}
    write(repository / f"devel_{version}.raw.xz", lzma.compress(ext4_image(tools, 1)))
    return parts


def build_host(root, version, parts, url, keyring):
    write(root / "usr/lib/os-release", os_release(version))
    write(root / "etc/systemd/import-pubring.gpg", keyring)
    write(root / f"efi/EFI/Linux/foobarOS_{version}.efi", parts["kernel"])
    write(root / "proc/sys/kernel/random/boot_id", f"{uuid.uuid4()}\n")
    (root / "sys/firmware/efi/efivars").mkdir(parents=True)
    for definition in (HERE / "sysupdate.d").iterdir():
        text = definition.read_text().replace("https://updates.example.com/", url)
        write(root / "usr/lib/sysupdate.d" / definition.name, text)
    table = [
        f'size={size}MiB, type={kind}, name="{label}"'
        for kind, size, suffix in SLOTS.values()
        for label in (f"foobarOS_{version}{suffix}", "_empty")
    ]
    with open(root / "disk.img", "wb") as disk:
        disk.truncate((2 + 2 * sum(size for kind, size, suffix in SLOTS.values())) * MIB)
        run("sfdisk", "--no-reread", "--no-tell-kernel", disk.name, input="\n".join(["label: gpt", *table]))
        for slot, kind in zip(partitions(root)[::2], SLOTS):
            disk.seek(slot["start"] * 512)
            disk.write(parts[kind])


def partitions(root):
    return json.loads(run("sfdisk", "--json", root / "disk.img"))["partitiontable"]["partitions"]


def booted_version(root):
    return re.search(r"IMAGE_VERSION=(.*)", (root / "usr/lib/os-release").read_text())[1]


class Handler(SimpleHTTPRequestHandler):
    """Static files with byte ranges, which deltas need. `sent` lists the name and size of each body."""

    sent = []  # noqa: RUF012

    def do_GET(self):
        path = Path(self.translate_path(self.path))
        if not path.is_file():
            self.send_error(404)
            return
        data = body = path.read_bytes()
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        self.send_response(206 if wanted else 200)
        if wanted:
            start = int(wanted[1]) if wanted[1] else max(len(data) - int(wanted[2]), 0)
            body = data[start : int(wanted[2]) + 1 if wanted[1] and wanted[2] else None]
            self.send_header("Content-Range", f"bytes {start}-{start + len(body) - 1}/{len(data)}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
        self.sent.append((path.name, len(body)))

    def end_headers(self):
        self.send_header("Accept-Ranges", "bytes")
        super().end_headers()

    def log_message(self, *arguments):
        pass


def serve(directory):
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=str(directory)))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}/"
