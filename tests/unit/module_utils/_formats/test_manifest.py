import contextlib
import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._formats.manifest import (
    MAX_MANIFEST_LINES,
    format_manifest,
    name_problem,
    parse_manifest,
)
from support.downloads import refusal, sha256
from support.tools import run

A, B = sha256(b"a"), sha256(b"b")
HASHES = {"a_1.raw": A, "bü 2.raw": B}
CLEAN = f"{A}  a_1.raw\n{B}  bü 2.raw\n"


@pytest.mark.parametrize("text", [CLEAN, CLEAN.replace("  ", " *"), CLEAN.replace(A, A.upper())])
def test_what_systemd_reads_gives_no_warning(text):
    manifest = parse_manifest(text.encode(), "SUMS")
    assert (manifest.hashes, manifest.warnings, manifest.best_before) == (HASHES, (), None)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (CLEAN.replace("\n", "\r\n").encode(), "CR line ends"),
        (CLEAN.encode("utf-8-sig"), "byte order mark"),
        (CLEAN.encode("utf-16"), "byte order mark"),
        (b"\xfe\xff" + CLEAN.encode("utf-16-be"), "byte order mark"),
        ("# Grüße\n".encode("latin-1") + CLEAN.encode(), "comment"),
        (CLEAN.replace("\n", "\n\n").encode(), "blank"),
        (CLEAN.rstrip().encode(), "no final newline"),
        (CLEAN.replace("  ", "  ./").encode(), "a / in a name"),
        (CLEAN.replace("  ", " *./").encode(), "a / in a name"),
        (CLEAN.replace("  ", " ").encode(), "HASH  NAME"),
        (CLEAN.replace("  ", "\t").encode(), "HASH  NAME"),
        (CLEAN.replace("\n", " \n").encode(), "HASH  NAME"),
        (f"SHA256 (a_1.raw) = {A}\nSHA2-256(bü 2.raw)= {B}\n".encode(), "HASH  NAME"),
    ],
)
def test_files_as_people_save_them(data, cause):
    manifest = parse_manifest(data, "SUMS")
    assert manifest.hashes == HASHES
    [warning] = manifest.warnings
    assert "257 would refuse SUMS" in warning and cause in warning


@pytest.mark.parametrize("options", [[], ["--binary"], ["--tag"]])
def test_all_that_sha256sum_writes(tmp_path, options):
    names = ["plain", "back\\slash", "(a) = b", "*star", " space"]
    for name in names:
        (tmp_path / name).write_bytes(b"a")
    data = run("sha256sum", *options, *names, cwd=tmp_path, text=False).stdout
    assert parse_manifest(data, "SUMS").hashes == dict.fromkeys(names, A)


@pytest.mark.parametrize(
    "name", [b"../x", b"/etc/x", b"a/../../x", b"a//b", b"a/", b".", b"a\x1bb", b"\xff", b"x" * 2000]
)
def test_no_name_leads_outside_the_repository(name):
    data = CLEAN.encode() + f"{A}  ".encode() + name + b"\n"
    assert "SUMS:3" in refusal("invalid_manifest", parse_manifest, data, "SUMS")


@pytest.mark.parametrize("line", [f"{A[:40]}  x", f"{A}{A}  x", A, "<html>"])
def test_a_wrong_line_is_named(line):
    assert "SUMS:3" in refusal("invalid_manifest", parse_manifest, f"{CLEAN}{line}\n".encode(), "SUMS")


@pytest.mark.parametrize("name", ['"c.raw"', "c.raw # new", "c.raw,", ".\\c.raw", "c.raw\xa0", f"c.raw\n{B}  ./c.raw"])
def test_a_slip_or_a_second_hash_leaves_only_that_name_in_doubt(name):
    manifest = parse_manifest(f"{CLEAN}{A}  {name}\n".encode(), "SUMS")
    assert HASHES.items() <= manifest.hashes.items() and "c.raw" not in manifest.hashes
    assert list(manifest.in_doubt) == ["c.raw"] and manifest.in_doubt["c.raw"] in manifest.warnings


def test_the_earliest_best_before_counts():
    text = CLEAN + "".join(f"{A}  BEST-BEFORE-{date}\n" for date in ("2031-05-01", "2030-01-02"))
    for more in ("", f"{B}  BEST-BEFORE-2030-01-02\n"):
        manifest = parse_manifest((text + more).encode(), "SUMS")
        assert (manifest.hashes, manifest.in_doubt, manifest.best_before) == (HASHES, {}, datetime.date(2030, 1, 2))


@pytest.mark.parametrize("date", ["2020-02-31", "2020-1-5", "20200105", "2020-01-05.txt"])
def test_an_expiry_that_cannot_be_read_is_not_passed_over(date):
    assert date in refusal("invalid_manifest", parse_manifest, f"{CLEAN}{A}  BEST-BEFORE-{date}\n".encode(), "SUMS")


def test_a_long_run_of_dots_before_a_name_does_not_hang():
    assert parse_manifest(f"{'0' * 64}  {'./' * 2_000_000}a".encode(), "SHA256SUMS").hashes == {"a": "0" * 64}


def test_the_limit_on_lines():
    assert parse_manifest(b"\n" * MAX_MANIFEST_LINES, "SUMS").hashes == {}
    refusal("limit_exceeded", parse_manifest, b"\r" * (MAX_MANIFEST_LINES + 1), "SUMS")


@given(st.lists(st.text(min_size=1).filter(lambda name: not name_problem(name) and name == name.strip())), st.dates())
def test_what_is_written_reads_back(names, date):
    manifest = parse_manifest(format_manifest(dict.fromkeys(names, A), date), "SUMS")
    assert (manifest.hashes, manifest.best_before) == (dict.fromkeys(names, A), date)


PIECES = [A, "  ", " *", "\n", "\r", "\\", "./", "..", "SHA256 (", ") = ", "BEST-BEFORE-", "0000-00-00", "\ufeff"]


@given(st.lists(st.one_of(st.sampled_from(PIECES).map(str.encode), st.binary(max_size=4))).map(b"".join))
def test_no_input_raises_anything_but_our_error(data):
    with contextlib.suppress(FleetError):
        assert not any(map(name_problem, parse_manifest(data, "SUMS").hashes))
