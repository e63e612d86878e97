"""How many blocks of a new erofs image a host already has, by the options of mkfs.erofs. Needs root.

Run it as: PYTHONPATH=tests .build/venv/bin/python benchmarks/erofs_options.py
"""

from __future__ import annotations

import hashlib
import subprocess

import images

from support.systemd import debian_tree, tree_command

_OPTIONS = (
    "",
    "-zlz4",
    "-zlz4 -E fragments",
    "-zlz4 -E dedupe",
    "-zlz4 -C 65536",
    "-zlz4 -E ztailpacking",
    "-zlz4 -E all-fragments",
)
_BLOCK_SIZE = 4096


def blocks_of(tree: str, options: str) -> tuple[list[bytes], int]:
    """The hashes of the blocks that are not zeros, and the size of the image. Debian 12's mkfs.erofs is too old."""
    tools, image = debian_tree("erofs-utils", "trixie", "erofs-utils"), images.CACHE.resolve() / "options.erofs"
    command = ("mkfs.erofs", "--quiet", *options.split(), image, images.tree(tree).resolve())
    subprocess.run(tree_command(tools, *command, share=str(image.parent)), check=True)
    with open(image, "rb") as file:
        blocks = iter(lambda: file.read(_BLOCK_SIZE), b"")
        hashes = [hashlib.sha256(block).digest() for block in blocks if block.strip(b"\0")]
        size = file.tell()
    image.unlink()
    return hashes, size


def main() -> None:
    print("| options | image | one package | point release |\n| --- | --- | --- | --- |")
    for options in _OPTIONS:
        new, size = blocks_of("current", options)
        olds = (set(blocks_of(tree, options)[0]) for tree in ("one-behind", "release"))
        shares = " | ".join(f"{100 * sum(block in old for block in new) / len(new):.0f} %" for old in olds)
        print(f"| {f'`{options}`' if options else 'none'} | {size / 1e6:.0f} MB | {shares} |", flush=True)


if __name__ == "__main__":
    main()
