"""A page that needs no other file. The report and the status each fill in the blocks of one template."""

from __future__ import annotations

import base64
import hashlib
from pathlib import Path

import jinja2

from ..._progress import readable_size
from ..._text import duration


def render(kind: str, **values: object) -> str:
    folder = Path(__file__).parent
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters.update(size=readable_size, duration=duration, words=lambda name: name.replace("_", " "))
    style, script = ((folder / f"page.{suffix}").read_text(encoding="utf-8") for suffix in ("css", "js"))
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    template = environment.get_template(f"{kind}.html.j2")
    return template.render(**values, style=style, script=script, script_hash=script_hash)
