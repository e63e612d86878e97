"""Writes the reference pages from ansible-doc, one for each plugin and role, into the directory given."""

from __future__ import annotations

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

COLLECTION = "imagefleet.linux"
CHECKOUT = Path(__file__).resolve().parents[1]
KINDS = {
    "module": "plugins/modules/*.py",
    "role": "roles/*",
    "callback": "plugins/callback/*.py",
    "filter": "plugins/filter/*.py",
    "test": "plugins/test/*.py",
}
NOTICE = "<!-- Written by `make docs` from ansible-doc. Change the source, not this page. -->"

Doc = dict[str, Any]


def read_docs(kind: str) -> dict[str, Doc]:
    """What ansible-doc says about each plugin or role of a kind, by short name."""
    names = sorted(path.stem for path in CHECKOUT.glob(KINDS[kind]) if not path.name.startswith("_"))
    command = ["ansible-doc", "--json", "--type", kind, *(f"{COLLECTION}.{name}" for name in names)]
    process = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    docs = {} if process.returncode else json.loads(process.stdout)
    try:
        found = {name: docs[f"{COLLECTION}.{name}"] for name in names}
        if kind == "role":
            return {name: role["entry_points"]["main"] for name, role in found.items()}
    except KeyError as error:
        raise SystemExit(f"ansible-doc has nothing on the {kind} {error}\n{process.stderr}") from None
    return {name: {**doc["doc"], "examples": doc["examples"], "return": doc["return"]} for name, doc in found.items()}


def markdown(text: str | list[str], separator: str = " ") -> str:
    """Ansible's documentation markup as Markdown."""

    def convert(match: re.Match[str]) -> str:
        tag, content = match["tag"], match["content"]
        if not tag:
            return f"\\{match[0]}"
        if tag in ("O", "V", "RV", "E"):
            content = re.sub(r"\\(.)", r"\1", content)
        if tag in ("M", "P", "O", "RV"):
            content = re.sub(r"#\w+(:|$)", lambda kind: kind[1] and " ", content)
        if tag in ("M", "P") and content.startswith(COLLECTION):
            return f"[`{content}`]({content.rpartition('.')[2]}.md)"
        if tag == "L":
            return "[{}]({})".format(*(part.strip() for part in content.rsplit(",", 1)))
        return {"B": "**{}**", "I": "*{}*", "U": "<{}>"}.get(tag, "`{}`").format(content)

    markup = re.compile(r"\b(?P<tag>RV|[BCEILMOPUV])\((?P<content>(?:\\.|[^)])*)\)|[*<]")
    return separator.join(markup.sub(convert, part).strip() for part in ([text] if isinstance(text, str) else text))


def table(heading: str, entries: Doc | None) -> Iterator[str]:
    if entries:
        yield "\n".join([f"## {heading}\n", "| name | type | description |", "| --- | --- | --- |", *rows(entries)])


def rows(entries: Doc, prefix: str = "") -> Iterator[str]:
    for name, entry in entries.items():
        kind = entry.get("type", "str") + (f" of {entry['elements']}" if "elements" in entry else "")
        sentences = ["**Required.**"] if entry.get("required") else []
        sentences.append(markdown(entry["description"]))
        if entry.get("choices"):
            sentences.append("One of " + ", ".join(f"`{choice}`" for choice in entry["choices"]) + ".")
        for key, lead in (("aliases", "Also named"), ("default", "Default:"), ("sample", "For example")):
            if entry.get(key) is not None:
                sentences.append(f"{lead} `{json.dumps(entry[key])}`.")
        if entry.get("returned", "success") not in ("success", "always"):
            sentences.append(f"Returned: {markdown(entry['returned']).rstrip('.')}.")
        description = " ".join(" ".join(sentences).split()).replace("|", "\\|")
        yield f"| `{prefix}{name}` | {kind} | {description} |"
        nested = entry.get("suboptions") or entry.get("options") or entry.get("contains") or {}
        yield from rows(nested, f"{prefix}{name}{'[]' if entry.get('type') == 'list' else ''}.")


def page(kind: str, name: str, doc: Doc) -> Iterator[str]:
    yield f"# {COLLECTION}.{name} {kind}"
    yield markdown(doc["short_description"]) + "."
    yield markdown(doc["description"], "\n\n")
    if attributes := doc.get("attributes"):
        yield "Support: " + ", ".join(f"`{key}` {value['support']}" for key, value in attributes.items()) + "."
    yield from table("Variables" if kind == "role" else "Options", doc.get("options"))
    for key in ("requirements", "notes"):
        if doc.get(key):
            yield f"## {key.title()}\n\n- " + markdown(doc[key], "\n- ")
    if doc.get("examples"):
        yield f"## Examples\n\n```yaml\n{doc['examples'].strip()}\n```"
    yield from table("Return values", doc.get("return"))


def page_name(kind: str, name: str) -> str:
    """The callback has the name of the role."""
    return f"{name}_callback" if kind == "callback" else name


def index(docs: dict[str, dict[str, Doc]]) -> Iterator[str]:
    yield "# Reference"
    for kind, plugins in docs.items():
        lines = [
            f"- [`{name}`]({page_name(kind, name)}.md): {markdown(doc['short_description'])}"
            for name, doc in plugins.items()
        ]
        yield "\n".join([f"## {kind.title()}s\n", *lines])


def write_reference(directory: Path) -> None:
    with ThreadPoolExecutor() as pool:
        docs = dict(zip(KINDS, pool.map(read_docs, KINDS)))
    pages = {
        page_name(kind, name): page(kind, name, doc) for kind, plugins in docs.items() for name, doc in plugins.items()
    }
    texts = {name: "\n\n".join([NOTICE, *parts]) + "\n" for name, parts in {**pages, "README": index(docs)}.items()}
    directory.mkdir(exist_ok=True)
    for old in directory.glob("*.md"):
        old.unlink()
    for name, text in texts.items():
        (directory / f"{name}.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write_reference(Path(sys.argv[1]))
