import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.os_release import (
    fields_for_systemd,
    parse_release,
)
from support.tools import CORPUS, run

CLEAN = '# by Renée\nID=foobar\nNAME="Foobar OS"\nIMAGE_VERSION=1.10\n'
FIELDS = {"ID": "foobar", "NAME": "Foobar OS", "IMAGE_VERSION": "1.10"}


def parse(text):
    return parse_release(text.encode() if isinstance(text, str) else text, "file")


def sourced_by_sh(path):
    """With no programs to find, a line that is no assignment runs nothing."""
    script = 'PATH=/nonexistent; set -a; . "$1"; exec /usr/bin/env -0 -u PATH -u PWD -u SHLVL -u _'
    output = run("/bin/sh", "-c", script, "sh", path, env={}, cwd=path.parent, text=False).stdout.decode()
    return dict(entry.split("=", 1) for entry in output.split("\0")[:-1])


def escaped(text, special):
    return "".join(f"\\{character}" if character in special else character for character in text)


def joined(*pieces):
    return st.lists(st.sampled_from(pieces), max_size=8).map("".join)


AWKWARD = joined(*"ab1 \t#=$`'\"\\;&|(<*~é", "$HOME", "\\n")
VALUES = st.one_of(
    AWKWARD.map(shlex.quote),
    AWKWARD.map(lambda text: escaped(text, " \t$`'\"\\;&|(<~")),
    AWKWARD.map(lambda text: '"' + escaped(text, '$`"\\') + '"'),
    joined("a", " ", "\n", "\\\n", "\\a", "\\'", "#", "B=1").map('"{}"'.format),
    joined("a", "\n", "\\", '"', "#").map("'{}'".format),
    joined("a", "1", "\\\n", ".", "/"),
)
ASSIGNMENTS = st.builds(
    "{}{}={}{}".format,
    st.sampled_from(["", " ", "\t"]),
    st.sampled_from(["ID", "NAME", "VERSION_ID", "ACME_1", "_x"]),
    VALUES,
    st.sampled_from(["", "  ", " # it's a remark", "\t#"]),
)
FILES = st.lists(st.one_of(ASSIGNMENTS, st.sampled_from(["", "  ", '# "', " #ID=x\\"])), max_size=8).map("\n".join)


@given(FILES)
def test_generated_files_read_as_sh_reads_them(tmp_path, content):
    path = tmp_path / "os-release"
    path.write_text(content + "\n")
    release = parse(content + "\n")
    assert (release.fields, release.warnings) == (sourced_by_sh(path), ())


def test_published_files_read_as_sh_reads_them():
    paths = sorted((CORPUS / "os-release").glob("*"))
    if not paths:
        pytest.skip("the corpus of published files is not beside the checkout")
    for path in paths:
        release = parse_release(path.read_bytes(), path.name, like_shell=True)
        assert release.fields == sourced_by_sh(path), path
        assert all("needs quotes" in warning for warning in release.warnings)


def test_nothing_is_evaluated():
    assert parse('A="$HOME $(id) `id`"\nB=${A}\nC=~\n').fields == {"A": "$HOME $(id) `id`", "B": "${A}", "C": "~"}


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        (CLEAN.replace("\n", "\r\n"), None),
        (CLEAN.replace("\n", "\r"), None),
        (CLEAN.replace("\n", " \n\n"), None),
        (CLEAN.rstrip(), None),
        (CLEAN.encode("latin-1"), None),
        (CLEAN.encode("utf-8-sig"), "systemd misses its first line"),
        (CLEAN.replace("\n", "\r\n").encode("utf-16"), "systemd cannot read it"),
        (CLEAN.replace("ID=", "ID = "), "file:2: a shell cannot read spaces around ="),
        (CLEAN.replace('"', ""), None),
        ("; a remark\n" + CLEAN, None),
        (CLEAN + "just words\n", "file:5: not a KEY=value line"),
        ("export LOGO=x\n" + CLEAN, "file:1: not a KEY=value line"),
        ('LOGO="x\n' + CLEAN, "file:1: a quote is never closed"),
        (CLEAN + "ID='x\n", "file:5: a quote is never closed"),
    ],
)
def test_files_as_people_save_them(data, warning):
    release = parse(data)
    assert release.fields == FIELDS
    assert [warning in text for text in release.warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        (b'NAME="caf\xe9"', "not UTF-8"),
        ("ID=\u201cfoobar\u201d", "typographic quotes"),
        ("id=x", "did you mean ID"),
        ("IMAGE_VERISON=1", "did you mean IMAGE_VERSION"),
    ],
)
def test_a_doubtful_line_is_kept_with_a_warning(line, warning):
    release = parse(line)
    assert len(release.fields) == 1
    assert warning in release.warnings[0]


def test_mkosi_writes_no_quotes_and_draws_no_warning():
    fields = {
        "NAME": "Bob's tools",
        "VARIANT": 'for 19" racks, "large" ones',
        "ID": "_any",
        "SYSEXT_ID": "tools",
        "SYSEXT_VERSION_ID": "1.2",
        "SYSEXT_SCOPE": "initrd system portable",
        "CONFEXT_ID": "tools",
        "CONFEXT_VERSION_ID": "1.2",
        "EXTENSION_RELOAD_MANAGER": "1",
        "PRETTY_NAME": "Bob's $HOME (new)",
        "ARCHITECTURE": "x86-64",
    }
    data = "".join(f"{key}={value}\n" for key, value in fields.items()).encode()
    assert (parse(data).fields, parse(data).warnings, fields_for_systemd(data)) == (fields, (), fields)


def test_warnings_are_capped():
    warnings = parse("words\n" * 1000).warnings
    assert (len(warnings), warnings[-1]) == (21, "file: and 980 more problems")


@given(st.one_of(st.binary(), joined(*"A=\"'\\\n #\r\x0c", "A=", "\ufeff").map(str.encode)))
def test_any_bytes_give_printable_fields_or_our_error(data):
    assert all(map(is_encodable, fields_for_systemd(data).values()))
    try:
        assert all(key.isidentifier() and is_encodable(value) for key, value in parse(data).fields.items())
    except FleetError as error:
        assert error.code == "invalid_text"


def is_encodable(text):
    return text.encode(errors="replace").decode() == text
