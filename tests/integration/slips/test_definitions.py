"""Every key of every definition file, typed with every slip of the hand. The tables of keys drive the rows."""

import re
import stat

import pytest
import yaml

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.definitions import schema
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.definitions.parser import Reader
from ansible_collections.imagefleet.linux.plugins.module_utils._sysupdate.definitions.writer import render_definition
from support.engine import configure, define_file, info, refused, update

WRITTEN = (*schema.TRANSFER_SETTINGS, *schema.FEATURE_SETTINGS)
SETTINGS = (*schema.TRANSFER_SETTINGS, *schema.VENDOR_FEATURE_SETTINGS, *schema.COMPONENT_SETTINGS)
# Two clean values, by what a kind of value expects. A key of a new kind fails until it has some.
CLEAN = {
    "yes or no": ("yes", "no"),
    "a whole number": ("3", "12"),
    "a version": ("1.10", "%A"),
    "a pattern": ("a_@v.raw", "a_@v.raw.xz"),
    "a 64-bit number such as 0x1000": ("0x1000000000000000", "0x1"),
    "an octal mode such as 0644": ("0444", "644"),
    "an HTTP or HTTPS URL": ("https://a.invalid/a", "https://a.invalid/b"),
    "a feature's name": ("devel", "gpu"),
    "a path or URL without ..": ("/files", "https://a.invalid/"),
    "a type UUID or a name such as root or usr-verity": ("root", "usr-verity"),
    "a UUID": ("4f68bce3-e8cd-4db1-96e7-fbcaf984b709", "4f68bce3e8cd4db196e7fbcaf984b709"),
    "a link's name or path": ("a.raw", "/etc/extensions/a.raw"),
    "a condition": ("x86-64", "!kvm"),
}
AROUND = ['"{}"', "'{}'", "\u201c{}\u201d", "{} # note", "{}\t#note", "{} ; note", "{},", "{};", "{} ", "{}\t", " {}"]
AROUND += ["{}# note", "{} // note", '{}"']
AROUND += ["{}\u00a0", "\u00a0{}", "{}\u200b", "{}\ufeff", "{}\u3000", "{}\x0c"]
BETWEEN = ["{},{}", "{}, {}", "{} , {}", "{};{}", "{}\t{}", "{}\u00a0{}", '"{} {}"', '"{}" "{}"', '"{}", "{}"']


def name_of(setting):
    return f"{setting.section}.{setting.key}"


def slips(setting):
    """Pairs of a clean value and a slip for it. Letter case is a slip only where the value is one of a few words."""
    kind = setting.kind
    values = kind.choices or CLEAN[kind.expected]
    yield from ((value, form.format(value)) for value in values for form in AROUND)
    if not kind.specifiers and kind is not schema.FEATURES:
        yield from ((value, change(value)) for value in values for change in (str.upper, str.title))
    if kind.repeat is schema.Repeat.WORDS:
        yield from ((" ".join(values), form.format(*values)) for form in BETWEEN)
    if kind in schema.PATHS:
        yield from (("/files", form.format("/files", "/other")) for form in BETWEEN)


def read(make_file):
    """The values, and all that was said."""
    said = []
    try:
        return Reader(SETTINGS, lambda letter: "7", said.append).read([("file", make_file())]).sections, said
    except FleetError as error:
        return None, [str(error)]


def read_line(setting, value, key=None):
    return read(f"[{setting.section}]\n{key or setting.key}={value}\n".encode)


def read_option(setting, value):
    nest = {"Source": "source", "Target": "target"}.get(setting.section)
    options = {nest: {setting.option: value}} if nest else {setting.option: value}
    return read(lambda: render_definition(options, [setting], "file", print))


@pytest.mark.parametrize("setting", [one for one in SETTINGS if one.kind is not schema.TEXT], ids=name_of)
def test_a_slip_in_a_file_changes_nothing_or_is_named_with_its_line(setting):
    for clean, typed in slips(setting):
        meant = read_line(setting, clean)[0]
        assert meant[setting.section]
        found, said = read_line(setting, typed)
        if found != meant:
            assert said and said[0].startswith(f"file:2: {setting.key}="), typed
            # Only ProtectVersion= goes on after a slip in a guard, and then protects more.
            assert not (found and setting.guard) or (setting.kind is schema.VERSIONS and "," in typed), typed


@pytest.mark.parametrize("setting", SETTINGS, ids=name_of)
def test_a_setting_that_the_line_before_swallows_is_named(setting):
    value = "text" if setting.kind is schema.TEXT else (setting.kind.choices or CLEAN[setting.kind.expected])[0]
    for glue in ("\\\n", " \\\n  ", *([] if setting.kind is schema.TEXT else [" "])):
        found, said = read_line(setting, f"{value}{glue}Enabled=yes")
        assert not found and said[0].startswith(f"file:2: {setting.key}=: systemd would read Enabled= as part"), glue


@pytest.mark.parametrize("setting", [one for one in SETTINGS if one.guard], ids=name_of)
def test_a_guard_in_an_unknown_section_is_named(setting):
    value = (setting.kind.choices or CLEAN[setting.kind.expected])[0]
    line = f"{setting.key}={value}\n"
    found, said = read(f"[Install]\n{line}".encode)
    assert not found and said[0].startswith(f"file:2: systemd does not read {setting.key}= in [Install]")
    assert read(f"[X-Notes]\n{line}".encode)[0] and read(f"[Install]\n{line}[{setting.section}]\n{line}".encode)[0]


def test_what_only_looks_like_a_slip_is_read():
    text = (
        "[Feature]\nDescription=Set Enabled=yes # really\n[Target]\nPath=//my files//a,b/it's\nCurrentSymlink=/c#/a\n"
    )
    found, said = read(text.encode)
    assert found["Feature"] == {"description": "Set Enabled=yes # really"}
    assert found["Target"] == {"path": "//my files//a,b/it's", "current_symlink": "/c#/a"}
    assert said == ["file:5: CurrentSymlink=: systemd reads # as part of the name, and not as a comment"]


@pytest.mark.parametrize("setting", SETTINGS, ids=name_of)
def test_a_slip_in_a_key_is_named_with_its_line(setting):
    for key in (setting.key.lower(), setting.key.upper(), f"{setting.key}\u00a0", f'"{setting.key}"'):
        found, said = read_line(setting, "1", key)
        assert said[0].startswith("file:2: unknown key") and not (found and setting.guard), key


@pytest.mark.parametrize("setting", [one for one in WRITTEN if one.kind is not schema.TEXT], ids=name_of)
def test_a_slip_in_yaml_changes_nothing_or_is_named(setting):
    values = setting.kind.choices or CLEAN[setting.kind.expected]
    unquoted = [(value, yaml.safe_load(value)) for value in values if not value.startswith("%")]
    if setting.kind is not schema.BOOLEAN:
        unquoted += [("on", True), ("1.10", 1.1)]
    for clean, typed in (*slips(setting), *unquoted):
        found, said = read_option(setting, typed)
        if found is None or found != read_line(setting, clean)[0]:
            assert said and re.match(rf"file(: \S*{setting.option}|:\d: {setting.key}=)", said[0]), typed


def test_a_mode_from_yaml_is_the_one_that_was_typed_or_is_refused():
    setting = next(one for one in WRITTEN if one.kind is schema.MODE)
    for digits in ("400", "440", "444", "500", "550", "555", "600", "640", "644", "660", "664", "700", "755", "777"):
        assert read_option(setting, yaml.safe_load(f"0{digits}"))[0]["Target"] == {"mode": int(digits, 8)}
        found, said = read_option(setting, yaml.safe_load(digits))
        assert not found and f"is the decimal number {digits}" in said[0] and "Quote it" in said[0]


def test_flags_whose_0x_was_left_out_are_refused():
    setting = next(one for one in WRITTEN if one.kind is schema.FLAGS)
    assert "Quote it" in read_option(setting, 1000000000000000)[1][0]


@pytest.fixture
def with_devel(host, repository):
    """The booted version has the file of a feature that is on. Returns a function that defines its transfer anew."""

    def define(**transfer):
        define_file(host, repository.url, transfer=transfer)

    for name in ("devel", "gpu"):
        host.write(f"/usr/lib/sysupdate.d/{name}.feature", "[Feature]\nEnabled=yes\n")
    host.write("/srv/a_1.raw", "one")
    repository.publish({"a_1.raw": b"one"})
    return define


@pytest.mark.parametrize("key", ["Features", "RequisiteFeatures"])
def test_no_file_goes_for_a_slip_in_the_features(host, with_devel, key):
    for typed in ("devel,gpu", "devel # tools", '"devel gpu"', "[ devel ]", "- devel", "devel | gpu"):
        with_devel(**{key: typed})
        assert f"50-a.transfer:2: {key}=: systemd would read" in refused(host, "invalid_definition")
    glued = [f"devel{glue}gpu" for glue in ("#", "|", "+", ":", "=", "&&", "\uff0c")]
    for typed in ("Devel", "devl", "devel.feature", "[devel]", "50-devel", *glued):
        with_devel(**{key: typed})
        result = update(host, state="vacuumed")
        assert f"50-a.transfer:2: there is no feature {typed}, so it counts as off" in result["warnings"][0]
        assert [one["name"] for one in result["kept"]] == host.names("/srv") == ["a_1.raw"]


@pytest.mark.parametrize("name", ["devel.feature.txt", "devel.features", "devel.Feature", "50-devel.feature"])
def test_nor_for_one_in_the_name_of_a_features_file(host, with_devel, name):
    with_devel(Features="devel")
    host.path("/usr/lib/sysupdate.d/devel.feature").rename(host.path(f"/usr/lib/sysupdate.d/{name}"))
    if not name.endswith(".feature"):
        assert f"{name} is not read" in refused(host, "invalid_definition", state="vacuumed")
        return
    result = update(host, state="vacuumed")
    assert name.removesuffix(".feature") in result["warnings"][0]
    assert "50-a.transfer:2: there is no feature devel" in result["warnings"][-1]
    assert [one["name"] for one in result["kept"]] == host.names("/srv") == ["a_1.raw"]


def test_a_file_that_is_not_read_for_its_name_is_named(host, with_devel):
    with_devel()
    misnamed = {
        "60-b.tranfer": "60-b.transfer",
        "70-c.transfer.TXT": "70-c.transfer",
        "devel.d/a.conf": "devel.feature.d",
        "gpu.feature.d/a": "a.conf",
        "gpu.feature.d/b.conf.txt": "b.conf",
        "gpu.feature.d/c.feature": "c.conf",
    }
    on_purpose = ["README", "d.transfer~", "d.transfer.bak", ".d.transfer.txt", "e.feature", "e.feature.txt"]
    on_purpose += [f"gpu.feature.d/{name}" for name in ("README.txt", "d.conf.disabled", "e.conf", "e.conf.txt")]
    for name in (*misnamed, *on_purpose):
        host.write(f"/etc/sysupdate.d/{name}", "# Nothing yet.\n")
    assert sorted(set(info(host)["warnings"])) == [
        f"{host.root}/etc/sysupdate.d/{name.removesuffix('/a.conf')} is not read, here or by systemd, because of its "
        f"name. Call it {right}. If it is not meant to count, add .disabled to its name."
        for name, right in misnamed.items()
    ]


def test_nor_for_one_in_the_role(host, repository, with_devel):
    source = {"type": "url-file", "path": repository.url, "match_pattern": "a_@v.raw"}
    transfer = {"name": "50-a", "features": "devel,gpu", "source": source, "target": {"path": "/srv"}}
    configure(host, transfers=[transfer], features=["devel"])
    assert "Features=devel gpu\n" in host.path("/etc/sysupdate.d/50-a.transfer").read_text()
    for typed in ("Devel", "devel,gpu", "devel|gpu"):
        refused(host, "unknown_feature", call=configure, features=[typed], allow_unknown=True)
    assert host.names("/srv") == ["a_1.raw"]


def test_a_name_that_nothing_matches_is_shown(host, repository):
    define_file(host, repository.url)
    host.write("/srv/a_1.raw")
    repository.sign_manifest("".join(f"{'a' * 64}  {name}\n" for name in ("notes.txt", ".\\a_2.raw")))
    assert "SHA256SUMS:2: '\\\\' is read as part of the name" in refused(host, "invalid_manifest")
    repository.sign_manifest("".join(f"{'a' * 64}  {name}\n" for name in ("notes.txt", "a-2.raw")))
    [no_match] = update(host)["warnings"]
    assert no_match.endswith("matches a_@v.raw. The nearest names are a-2.raw, notes.txt.")

    host.write("/media/A_2.raw")
    local = {"Type": "regular-file", "Path": "/media", "MatchPattern": "a_@v.raw"}
    host.define("50-a", source=local, target={"Path": "/srv"})
    assert info(host)["warnings"] == [
        "50-a.transfer: no name in /media matches a_@v.raw. The nearest names are A_2.raw."
    ]


def test_a_keyring_with_no_usable_key_is_never_written(host, signer):
    armour = signer.gpg("--armor", "--export").stdout
    indented = "".join(f"  {line}\n" for line in armour.splitlines())
    revocation = next(signer.home.glob("openpgp-revocs.d/*")).read_text().replace(":-----", "-----")
    for typed in (yaml.safe_load(f"- >\n{indented}"), yaml.safe_load(f"-\n{indented}"), [armour.replace("\n", "")]):
        assert "start the key with |" in refused(host, "invalid_keyring", call=configure, signing_keys=typed)
    for typed in (revocation, ""):
        assert "no whole public key" in refused(host, "invalid_keyring", call=configure, signing_keys=[typed])
    assert configure(host, signing_keys=yaml.safe_load(f"- |\n{indented}"))["changed"]


@pytest.mark.parametrize("url", ["https://me:pw@a.invalid/", "https://token@a.invalid/", "https://a.invalid/?token=x"])
def test_only_root_can_read_a_definition_with_a_secret(host, url):
    def define(url):
        source = {"type": "url-file", "path": url, "match_pattern": "a_@v"}
        changed = configure(host, transfers=[{"name": "a", "source": source, "target": {"path": "/srv"}}])["changed"]
        return changed, stat.S_IMODE(host.path("/etc/sysupdate.d/a.transfer").stat().st_mode)

    assert define("https://a.invalid/") == (True, 0o644)
    assert define(url) == (True, 0o600)
    host.path("/etc/sysupdate.d/a.transfer").chmod(0o644)
    assert [define(url), define(url)] == [(True, 0o600), (False, 0o600)]
