"""A password or token goes only to the server that it is for."""

import pytest

from support.downloads import refusal
from support.engine import update

TOKEN = "s3cr3t-value"


def wants_token(status):
    return f'if ($http_authorization != "Bearer {TOKEN}") {{ return {status}; }}'


def tokens_at(server):
    return {request.authorization for request in server.requests()} - {None}


@pytest.fixture
def define(host, repository):
    repository.publish({"os_2": b"os", "tool_2": b"tool"})

    def define(name, url, directory="sysupdate.d"):
        pattern = f"MatchPattern={name}_@v\n"
        text = f"[Source]\nType=url-file\nPath={url}\n{pattern}[Target]\nPath=/srv\n{pattern}"
        host.write(f"/usr/lib/{directory}/{name}.transfer", text)

    return define


def test_the_only_server_gets_it_unasked(host, nginx, define):
    server = nginx(wants_token(404))
    define("os", server.url)
    define("tool", f"{server.url}./", "sysupdate.tool.d")
    assert update(host, bearer_token=TOKEN)["changed"] and update(host, component="tool", bearer_token=TOKEN)["changed"]


@pytest.mark.parametrize("status", [401, 403])
def test_the_token_of_the_os_stays_away_from_a_components_server(host, nginx, define, status):
    vendor, public = nginx(wants_token(status)), nginx()
    define("os", vendor.url)
    define("tool", public.url, "sysupdate.tool.d")
    assert update(host, bearer_token=TOKEN)["changed"] and update(host, component="tool", bearer_token=TOKEN)["changed"]
    assert public.requests() and not tokens_at(public)


@pytest.mark.parametrize("status", [401, 404])
def test_any_other_server_gets_it_only_by_name(host, nginx, define, status):
    vendor, private = nginx("location ~ gpg$ { return 403; }"), nginx(wants_token(status))
    define("os", vendor.url)
    define("tool", private.url, "sysupdate.tool.d")
    message = refusal("download_failed", update, host, component="tool", bearer_token=TOKEN)
    assert f"add {private.url.rstrip('/')} to the download option credentials_for" in message
    refusal("missing_signature", update, host, bearer_token=TOKEN)
    assert not tokens_at(private)

    named = {"bearer_token": TOKEN, "credentials_for": [private.url]}
    assert update(host, component="tool", **named)["changed"] and update(host, verify=False, **named)["changed"]
    assert not tokens_at(vendor)


def test_an_os_from_two_servers_leaves_it_unclear(host, nginx, define):
    first, second = nginx(), nginx(wants_token(401))
    define("os", first.url)
    define("tool", second.url)
    assert "credentials_for" in refusal("download_failed", update, host, bearer_token=TOKEN)
    assert not tokens_at(first) and not tokens_at(second)


def test_a_definition_that_a_task_brings_does_not_get_the_hosts_token(host, nginx, define):
    public = nginx()
    define("os", nginx(wants_token(401)).url)
    source = {"type": "url-file", "path": public.url, "match_pattern": "tool_@v"}
    transfers = [{"name": "tool", "source": source, "target": {"path": "/srv"}}]
    assert update(host, transfers=transfers, bearer_token=TOKEN)["changed"] and not tokens_at(public)


def test_a_name_that_is_no_url_is_refused(client):
    assert "credentials_for" in refusal("invalid_option", client.downloader, credentials_for=["updates.example.com"])
