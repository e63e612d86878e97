"""Draws the states of a host in a rollout, from their code, between two marks in docs/architecture.md."""

from __future__ import annotations

import importlib
import re
import sys
from pathlib import Path

_MARKED = re.compile(r"(<!-- states -->\n).*?(<!-- end -->)", re.DOTALL)


def drawing() -> str:
    name = "ansible_collections.imagefleet.linux.plugins.plugin_utils._rollout.host.states"
    states = importlib.import_module(name).STATES
    lines = [f"{state.__name__}: {state.__name__}<br>{state.__doc__}" for state in states]
    lines += [f"{state.__name__} --> {other}: {why}" for state in states for other, why in state.leads_to.items()]
    return "```mermaid\nstateDiagram-v2\n" + "".join(f"    {line}\n" for line in lines) + "```\n"


def with_drawing(page: str) -> str:
    return _MARKED.sub(lambda match: match[1] + drawing() + match[2], page)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_drawing(path.read_text(encoding="utf-8")), encoding="utf-8")
