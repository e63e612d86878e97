import pickle

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.plugin_utils._services import settings
from support.services.variables import variables

READERS = {"kubernetes": settings.read_kubernetes, "alerts": settings.read_alerts, "webhook": settings.read_webhook}
URL = "https://chat.example.com/hooks/s3cret?key=s3cret"


def read(name, value):
    return READERS[name](variables(**{name: value}), ["/"])


@pytest.mark.parametrize("value", [{}, True, "true", "{}", {"context": None}])
def test_every_key_of_kubernetes_is_optional(value):
    node = read("kubernetes", value)
    assert (node.name, node.force, node.delete_emptydir_data) == ("node1", False, False)


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("value", [None, False, "false"])
def test_a_service_can_be_turned_off(name, value):
    assert read(name, value) is None


@pytest.mark.parametrize("value", [URL, f"{URL}\n", {"url": URL}, f"url={URL}", f'{{"url": "{URL}"}}'])
def test_a_url_may_stand_alone(value):
    assert read("webhook", value).url == read("alerts", value).endpoint.url == URL


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("kubernetes", {"kubconfig": "x"}, "unknown key 'kubconfig'. Use one of kubeconfig"),
        ("kubernetes", {"node": "--all"}, "no node can be called"),
        ("kubernetes", {"timeout": "5m"}, "rollout_kubernetes.timeout is '5m'"),
        ("kubernetes", {"timeout": 0}, "from 1 up"),
        ("kubernetes", {"kubeconfig": "no-such-file"}, "there is no file"),
        ("kubernetes", {"kubeconfig": "users:\n- token: s3cret"}, "not its content"),
        ("kubernetes", ["node1"], "a list, not a mapping"),
        ("alerts", {"match": "A"}, "rollout_alerts: missing required arguments: url"),
        ("alerts", {"url": URL, "match": 'severity="critical"'}, "not the name of an alert"),
        ("alerts", {"url": URL, "match": '{severity="critical"}'}, "not the name of an alert"),
        ("alerts", {"url": URL, "match": ["severity: critical"]}, "not the name of an alert"),
        ("alerts", {"url": URL, "match": {"severity": ["a", "b"]}}, "not text"),
        *(
            ("alerts", {"url": URL, "match": match}, "would match only a value that has")
            for match in ("NodeDown DiskFull", "NodeDown # note", ["'NodeDown'"], {"severity": "critical,warning"})
        ),
        ("alerts", {"url": URL, "match": {"severity": "=~critical"}}, "that has '=' in it"),
        ("alerts", {"url": URL, "ignore": [{}]}, "every alert"),
        ("alerts", {"url": URL, "ignore": "*Down"}, "not a regular expression"),
        ("webhook", URL.removeprefix("https://"), "not an http"),
        ("webhook", "https://chat.example.com:s3cret/", "not an http"),
        ("webhook", "file:///s3cret", "not an http"),
        ("webhook", {URL: None}, "needs a colon"),
        ("webhook", {URL: 1}, "unknown key\\."),
        ("webhook", {"url": URL, "token": "s3cret\r\nHost: x"}, "no token can have"),
    ],
)
def test_bad_input_is_refused_without_showing_a_secret(name, value, complaint):
    with pytest.raises(FleetError, match=complaint) as caught:
        read(name, value)
    assert "s3cret" not in str(caught.value)


def test_a_comma_or_a_space_that_is_meant_can_be_matched():
    (selector,) = read("alerts", {"url": URL, "match": {"team": r"a\,\ b[, ]c{1,2}"}}).match
    assert selector.matches({"team": "a, b cc"}) and not selector.matches({"team": "a"})


def test_a_fingerprint_tells_secrets_apart_and_does_not_keep_them():
    values = (URL, {"url": URL}, f"{URL}2", {"url": URL, "token": "s3cret"})
    prints = [settings.Fingerprint.of(read("webhook", value)) for value in values]
    assert prints[0] == prints[1] and len(set(prints)) == 3
    assert b"s3cret" not in pickle.dumps(prints)
