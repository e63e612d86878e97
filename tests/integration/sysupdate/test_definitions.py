"""Finding and reading definitions, however they were saved."""

import codecs
import os
from pathlib import Path

import pytest

from support.engine import define_file, info, refused, update
from support.tools import CORPUS

URL = "https://updates.example.com/"
CLEAN = """\
[Transfer]
ProtectVersion=%A
Features=devel
[Source]
Type=url-file
Path=https://updates.example.com/
MatchPattern=a_@v.raw.xz \\
  a_@v.raw
[Target]
Type=regular-file
Path=/srv
InstancesMax=2
"""
AS_SAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: codecs.BOM_UTF8 + f"# comment\n{text}".encode(),
    "utf-16-le": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "latin-1": lambda text: f"# caf\xe9\n{text}; na\xefve\n".encode("latin-1"),
    "spaces": lambda text: text.replace("=", " \t= ").replace("[", "  [").replace("]", "] ").encode(),
    "blank lines": lambda text: ("\n \n" + text.replace("]\n", "]\n\n\t\n")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "comment in a continued line": lambda text: text.replace("\\\n", "\\\n# or\n").encode(),
}


def transfers(host, **options):
    return {transfer["name"]: transfer for transfer in info(host, offline=True, **options)["transfers"]}


def refused_text(host, text):
    host.write("/etc/sysupdate.d/a.transfer", text)
    return refused(host, "invalid_definition", call=info, offline=True)


@pytest.mark.parametrize("form", AS_SAVED)
def test_files_as_people_save_them(host, form):
    def read(encode):
        host.write("/etc/sysupdate.d/a.transfer", encode(CLEAN))
        host.write("/etc/sysupdate.d/devel.feature", encode("[Feature]\nDescription=Tools\nEnabled=yes\n"))
        result = info(host, offline=True)
        del result["features"]["devel"]["decided_by"]
        return result, result.pop("warnings")

    clean, no_warnings = read(str.encode)
    saved, warnings = read(AS_SAVED[form])
    assert saved == clean and clean["transfers"][0]["enabled"] and not no_warnings
    assert any("systemd cannot read" in warning for warning in warnings) == form.startswith("utf-16")


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("ProtectVersion=", "ProtectVerison=", 2, "Write ProtectVersion="),
        ("ProtectVersion=", "protect_version=", 2, "Write ProtectVersion="),
        ("InstancesMax=2", "ProtectVersion=5", 12, "in [Transfer]"),
        ("%A", "5 # keep", 2, "the comment as part of the value"),
        ("%A", '"5"', 2, "the quotes as part of the value"),
        ("%A", "%Q", 2, "%Q is no specifier"),
        ("[Source]", "[source]", 4, "Write [Source]"),
        ("[Target]", "[Traget]", 9, "Write [Target]"),
        ("[Target]", "[Target", 9, "must end with ]"),
        ("[Transfer]\n", "", 1, "before any [section]"),
        ("InstancesMax=2", "MatchPartitionType=root-verty", 12, "Did you mean root-"),
        ("InstancesMax=2", "InstancesMax=two", 12, "not a whole number"),
        ("url-file", "url-fil", 5, "Did you mean url-file?"),
        ("url-file", "url-tar", 10, "cannot go to a target of type regular-file"),
        ("\\\n", "\\ \n", 8, "backslash"),
        ("a_@v.raw.xz", "a.raw", 7, "lacks @v"),
        ("a_@v.raw.xz", "../a_@v", 7, "plain relative path"),
        ("Path=/srv", "Path=srv", 11, "not an absolute path"),
        ("Path=/srv", "Path=/srv/../..", 11, "without .."),
        ("https://", "", 6, "needs an http, https or file URL"),
    ],
)
def test_a_slip_is_named_with_its_line(host, old, new, line, words):
    message = refused_text(host, CLEAN.replace(old, new))
    assert f"a.transfer:{line}: " in message and words in message


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("changelog=https://example.org/", "Write ChangeLog="),
        ("Colour=red", "unknown key"),
        ("InstancesMax=1", "using 2"),
    ],
)
def test_a_harmless_slip_is_a_warning(host, line, words):
    host.write("/etc/sysupdate.d/devel.feature", "[Feature]\n")
    host.write("/etc/sysupdate.d/a.transfer", f"{CLEAN}{line}\nX-Vendor=quiet\n[X-Other]\nKey=quiet\n")
    [warning] = info(host, offline=True)["warnings"]
    assert "a.transfer:13: " in warning and words in warning


def test_an_oversized_definition_is_refused(host):
    host.write("/etc/sysupdate.d/a.transfer", CLEAN + "#" * (1 << 20))
    assert "limit" in refused(host, "limit_exceeded")


def test_search_order_masks_and_drop_ins(host):
    for directory in ("/usr/lib", "/usr/local/lib", "/run"):
        for name in "abcd":
            define_file(host, URL, name, directory=f"{directory}/sysupdate.d", Path=directory)
    define_file(host, URL, "a", directory="/etc/sysupdate.d", Path="/etc")
    host.write("/etc/sysupdate.d/c.transfer")
    host.path("/etc/sysupdate.d/d.transfer").symlink_to("/dev/null")
    host.write("/usr/lib/sysupdate.d/b.transfer.d/10.conf", "[Target]\nMatchPattern=\nMatchPattern=b_@v\nMode=0400\n")
    host.write("/usr/lib/sysupdate.d/b.transfer.d/20.conf", "[Target]\nMode=0500\n")
    host.write("/etc/sysupdate.d/b.transfer.d/20.conf", "[Target]\nMatchPattern=c\\x20@v\n")
    found = transfers(host)
    assert {name: one["target"]["path"] for name, one in found.items()} == {"a.transfer": "/etc", "b.transfer": "/run"}
    assert (found["b.transfer"]["target"]["match_pattern"], found["b.transfer"]["target"]["mode"]) == (
        ["b_@v", "c @v"],
        "0400",
    )
    assert len(transfers(host, definitions=str(host.path("/run/sysupdate.d")))) == 4


def test_old_names_count_only_without_new_ones(host):
    host.write("/usr/lib/sysupdate.d/old.conf", CLEAN)
    host.write("/usr/lib/sysupdate.d/new.transfer", CLEAN)
    assert list(transfers(host)) == ["new.transfer"]
    host.write("/etc/sysupdate.d/new.transfer")
    assert list(transfers(host)) == ["old.conf"]


def test_all_specifiers(host, monkeypatch):
    for name in ("TMPDIR", "TEMP", "TMP"):
        monkeypatch.delenv(name, raising=False)
    host.write("/etc/os-release", "ID=o\nVERSION_ID=w\nVARIANT_ID=W\nBUILD_ID=B\nIMAGE_ID=M\nIMAGE_VERSION=A\n")
    define_file(host, URL, Path="/%a/%A/%b/%B/%H/%l/%m/%M/%o/%v/%w/%W%T%V/%%")
    assert "machine-id holds no ID" in refused(host, "invalid_definition")
    host.write("/etc/machine-id", "ab" * 16 + "\n")
    system = os.uname()
    boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip().replace("-", "")
    architecture = {"x86_64": "x86-64", "aarch64": "arm64"}.get(system.machine, system.machine)
    assert transfers(host)["50-a.transfer"]["target"]["path"].split("/")[1:] == [
        *(architecture, "A", boot_id, "B", system.nodename, system.nodename.split(".")[0], "ab" * 16),
        *("M", "o", system.release, "w", "W", "tmp", "var", "tmp", "%"),
    ]


@pytest.mark.parametrize(
    ("any_of", "all_of", "enabled"),
    [
        ("", "", True),
        ("off on", "", True),
        ("off unknown", "", False),
        ("", "on", True),
        ("on", "on off", False),
        ("off", "on", False),
    ],
)
def test_which_transfers_features_enable(host, any_of, all_of, enabled):
    host.write("/usr/lib/sysupdate.d/on.feature", "[Feature]\nEnabled=true\n")
    host.write("/usr/lib/sysupdate.d/off.feature", "[Feature]\n")
    define_file(host, URL, transfer={"Features": any_of, "RequisiteFeatures": all_of})
    assert transfers(host)["50-a.transfer"]["enabled"] is enabled


def test_a_misspelt_inline_setting_gets_its_spelling(host):
    inline = [{"source": {"type": "url-file", "path": URL, "match_patern": "a_@v"}, "target": {"path": "/srv"}}]
    assert "Did you mean match_pattern?" in refused(host, "invalid_option", call=update, transfers=inline)


def corpus_sets():
    files = [path for path in CORPUS.rglob("*") if path.suffix in (".transfer", ".conf", ".feature")]
    return sorted({path.parent for path in files if not path.parent.name.endswith((".transfer.d", ".feature.d"))})


@pytest.mark.skipif(not CORPUS.exists(), reason="the corpus is not here")
@pytest.mark.parametrize("directory", corpus_sets(), ids=lambda path: str(path.relative_to(CORPUS)))
def test_real_definitions_load(host, directory):
    if "bluefin-server" in str(directory):
        assert f"{directory}/" in refused(
            host, "invalid_definition", call=info, offline=True, definitions=str(directory)
        )
        return
    result = info(host, offline=True, definitions=str(directory))
    expected = [path.name for path in sorted(directory.glob("*.transfer")) or sorted(directory.glob("*.conf"))]
    assert [transfer["name"] for transfer in result["transfers"]] == expected
    assert not [warning for warning in result["warnings"] if "is not read" in warning or "no feature" in warning]
    assert sorted(result["features"]) == sorted(path.stem for path in directory.glob("*.feature"))
