"""The limits on definitions, each at its edge, and how the work grows on the way there."""

import sys

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from support.engine import configure, info, refused

SOURCE = {"type": "regular-file", "path": "/media", "match_pattern": "a_@v"}


def definitions(kind, count):
    settings = {"source": SOURCE, "target": {"path": "/srv"}} if kind == "transfer" else {}
    return [{"name": f"a{number}", "kind": kind, **settings} for number in range(count)]


@pytest.mark.parametrize("kind", ["transfer", "feature"])
def test_a_thousand_of_each_kind(host, kind):
    content = "[Source]\nType=regular-file\nPath=/media\nMatchPattern=a_@v\n[Target]\nPath=/srv\n"
    for number in range(1000):
        host.write(f"/usr/lib/sysupdate.d/b{number}.{kind}", content if kind == "transfer" else "[Feature]\n")
    assert len(info(host, offline=True)[f"{kind}s"]) == 1000
    said = f"the OS has 1001 {kind}s, and the limit is 1000"
    with pytest.raises(FleetError, match=said):
        configure(host, transfers=definitions(kind, 1))
    assert host.names("/etc/sysupdate.d") == []
    host.write(f"/usr/lib/sysupdate.d/c.{kind}", content if kind == "transfer" else "[Feature]\n")
    with pytest.raises(FleetError, match=said):
        info(host, offline=True)


def test_a_thousand_settings_and_sections_in_a_file(host):
    host.write("/etc/sysupdate.d/a.feature", "[Feature]\n" + "Enabled=yes\n" * 999)
    assert info(host, offline=True)["features"]["a"]["enabled"]
    host.write("/etc/sysupdate.d/a.feature", "[Feature]\n" + "Enabled=yes\n" * 1000)
    assert "a.feature has more than the limit of 1000" in refused(host, "limit_exceeded", call=info, offline=True)


def test_the_work_of_configure_grows_with_the_definitions_and_no_faster(host):
    def calls(count):
        """Unlike a time, their number does not depend on the machine's load."""
        events = []
        sys.setprofile(lambda *_: events.append(None))
        try:
            assert len(configure(host, transfers=definitions("transfer", count), check_mode=True)["files"]) == count
        finally:
            sys.setprofile(None)
        return len(events)

    calls(1)
    assert calls(50) < 10.5 * calls(5)
