"""The code blocks of a page of the manual, and whether a run printed what one of them shows."""

import re
import textwrap
from dataclasses import dataclass

_BLOCK = re.compile(r"^(?: *<!-- test: ([^\n]*?) -->\n+)? *```(\w+)\n(.*?)^ *```", re.M | re.S)


@dataclass(frozen=True)
class Block:
    marker: str
    language: str
    text: str

    def session(self):
        """Each command that follows a `$ `, with the lines shown below it. Lines above any belong to no command."""
        before, *commands = re.split(r"^\$ ", self.text, flags=re.M)
        steps = [(lines[0], lines[1:]) for lines in map(str.splitlines, commands)]
        return [("", before.splitlines()), *steps] if before else steps


def is_inner(module):
    """Whether only the role `rollout` calls it, so that it may change from one release to the next."""
    return module.startswith("rollout_")


def blocks_of(page):
    found = _BLOCK.findall(page.read_text())
    return [Block(marker, language.replace("yml", "yaml"), textwrap.dedent(text)) for marker, language, text in found]


def saved_files(page):
    """The text of each block that is marked as a file, by its path."""
    files = (block for block in blocks_of(page) if block.marker.startswith("file "))
    return {block.marker.removeprefix("file "): block.text for block in files}


def unprinted(shown, printed):
    """The shown lines that are not among the printed ones, in their order.

    A page may leave lines out, shorten runs of spaces and stars, and put … for what differs from run to run.
    """
    lines, position, wrong = [_squeezed(line) for line in printed.splitlines()], 0, []
    for line in shown:
        if line.strip() not in ("", "..."):
            pattern = re.compile(".*".join(map(re.escape, _squeezed(line).split("…"))))
            found = [number for number in range(position, len(lines)) if pattern.fullmatch(lines[number])]
            position = found[0] + 1 if found else position
            wrong += [] if found else [line]
    return wrong


def _squeezed(line):
    return re.sub(r"\*{3,}", "***", " ".join(line.split()))
