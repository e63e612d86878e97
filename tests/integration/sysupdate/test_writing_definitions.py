"""sysupdate_definition and sysupdate_feature."""

import json

import pytest

from support.ansible import check_apply_twice, run_module
from support.engine import define_file, info, sysupdate

URL = "https://updates.example.com/"
DROP_IN = "/etc/sysupdate.d/devel.feature.d/50-systemd-sysupdate-enabled.conf"


def definition(host, *, path="/srv", **options):
    source = {"type": "regular-file", "path": "/media", "match_pattern": "a_@v.raw"}
    return {"root": host.root, "name": "50-a", "source": source, "target": {"path": path}, **options}


def test_systemd_reads_a_definition_as_it_was_meant(host):
    for version in "234":
        host.write(f"/media/a b_{version}.raw", "content")
        host.write(f"/srv/50%off %20/foobarOS_{version}0.raw", "")
    options = {
        "root": host.root,
        "name": "50-a",
        "protect_version": ["20", 30],
        "source": {"type": "regular-file", "path": "/media", "match_pattern": "a b_@v.raw"},
        "target": {"path": "/srv/50%off %20", "match_pattern": "%M_@v.raw", "mode": 0o640, "instances_max": 2},
    }
    result = check_apply_twice("sysupdate_definition", host.snapshot, **options)
    assert result["path"] == str(host.path("/etc/sysupdate.d/50-a.transfer"))
    sysupdate(host, "update", "4")
    assert host.names("/srv/50%off %20") == ["foobarOS_20.raw", "foobarOS_30.raw", "foobarOS_4.raw"]
    assert host.path("/srv/50%off %20/foobarOS_4.raw").stat().st_mode & 0o777 == 0o640
    check_apply_twice("sysupdate_definition", host.snapshot, root=host.root, name="50-a", state="absent")


def test_systemd_reads_a_feature(host):
    run_module("sysupdate_definition", **definition(host))
    options = {"description": "100% of the tools; #1", "documentation": f"{URL}%A/a%20b", "enabled": True}
    run_module("sysupdate_definition", root=host.root, name="devel", kind="feature", **options)
    feature = json.loads(sysupdate(host, "features", "devel", "--json=short").stdout)
    assert (feature["description"], feature["enabled"]) == ("100% of the tools; #1", True)
    assert feature["documentation"] == info(host)["features"]["devel"]["documentation"] == f"{URL}1/a%20b"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"path": "/srv\n[Transfer]\nVerify=no"}, "line break"),
        ({"path": "/srv\\"}, "backslash"),
        ({"protect_version": "1\nVerify=no"}, "line break"),
        ({"min_version": 1.10}, "Quote it"),
        ({"name": "../a"}, "not a valid name"),
        ({"description": "for a feature"}, "description is no setting"),
        ({"target": {"path": "/srv", "mode": 644}}, "Quote it"),
        ({"target": {"path": "/srv", "mode": "rwx"}}, "not an octal mode"),
        ({"target": {"path": "/srv", "type": "directory"}}, "cannot go to"),
    ],
)
def test_a_value_that_would_change_its_meaning_is_refused(host, options, words):
    assert words in run_module("sysupdate_definition", **definition(host, **options), fails=True)["msg"]
    assert not host.path("/etc/sysupdate.d").exists()


def test_a_drop_in_and_a_mask_override_the_vendor(host):
    define_file(host, URL)
    source = {"path": f"{URL}mirror/", "match_pattern": "b_@v.raw"}
    run_module("sysupdate_definition", root=host.root, name="50-a", drop_in="mirror", source=source)
    found = info(host, offline=True)["transfers"][0]["source"]
    assert (found["path"], found["match_pattern"]) == (f"{URL}mirror/", ["b_@v.raw"])
    run_module("sysupdate_definition", root=host.root, name="50-a.transfer", state="masked")
    assert info(host, offline=True)["transfers"] == []


def test_a_new_transfer_may_not_hide_those_with_old_names(host):
    define_file(host, URL).rename(host.path("/usr/lib/sysupdate.d/os.conf"))
    assert "would hide" in run_module("sysupdate_definition", **definition(host), fails=True)["msg"]


@pytest.fixture
def switch(host):
    host.write("/usr/lib/sysupdate.d/devel.feature", "[Feature]\n")
    host.write("/usr/lib/sysupdate.d/docs.feature", "[Feature]\nEnabled=yes\n")
    for name in ("devel", "docs"):
        define_file(host, URL, name, pattern=f"{name}_@v.raw", transfer={"Features": name})
    return lambda *names, **options: run_module("sysupdate_feature", root=host.root, name=names, **options)


def test_features_go_through_every_state(host, switch):
    before = host.snapshot()
    result = check_apply_twice("sysupdate_feature", host.snapshot, root=host.root, name=["devel"], exclusive=True)
    assert (result["enabled_transfers"], result["disabled_transfers"]) == (["devel.transfer"], ["docs.transfer"])
    assert host.path(DROP_IN).read_text() == "[Feature]\nEnabled=yes\n"
    assert json.loads(sysupdate(host, "features", "devel", "--json=short").stdout)["enabled"]

    assert switch("devel", state="masked")["features"]["devel"]["masked"]
    assert switch("devel", fails=True)["error"] == "feature_masked"
    switch("devel", "docs", state="default")
    assert host.snapshot() == {**before, "etc/sysupdate.d": None}


def test_a_later_drop_in_is_named(host, switch):
    host.write("/run/sysupdate.d/devel.feature.d/90-site.conf", "[Feature]\nEnabled=no\n")
    result = switch("devel", fails=True)
    assert result["error"] == "feature_overridden" and "90-site.conf:2" in result["msg"]
    assert not host.path(DROP_IN).exists()


def test_a_feature_of_the_next_version_is_enabled_ahead_on_request(host, switch):
    assert switch("gpu", fails=True)["error"] == "unknown_feature"
    switch("gpu", allow_unknown=True)
    host.write("/usr/lib/sysupdate.d/gpu.feature", "[Feature]\n")
    assert info(host, offline=True)["features"]["gpu"]["enabled"]
