"""What the controller fetches for a host, and what it refuses. Every address here is a server of the test's own."""

import contextlib
import json

import pytest
import yaml

from ansible_collections.imagefleet.linux.plugins.plugin_utils._relay.sources import without_secrets
from support import engine
from support.downloads import refusal, sha256
from support.relay import Controller, slot_host
from support.repository import Repository
from support.servers import Nginx


@pytest.fixture
def served(repository, signer):
    """The origin has the repositories os, os/x86 and os-private. Each also has a file that it does not list."""
    for folder in ("os", "os/x86", "os-private"):
        with contextlib.closing(Repository(repository.path / folder, signer)) as one:
            one.publish({"os_2.raw": folder.encode()})
        (one.path / "unlisted").write_text("unlisted")


def ask(server, url, spans=((0, None),)):
    """The bytes, or the text of the error."""
    answer = server.answer(json.dumps({"url": url, "spans": spans, "is_fresh": False}).encode(), 1 << 20)
    return answer.head["error"]["message"] if "error" in answer.head else answer.body


def test_the_error_for_an_unlisted_repository_has_the_line_to_add(tmp_path, served, origin, host):
    slot_host(host, f"{origin.url}os-private", "os_@v.raw", 1)
    listed = [f"{origin.url}os"]
    said = engine.refused(host, "download_failed", call=Controller(tmp_path, listed).update)
    assert not origin.requests()
    line = yaml.safe_load(said[said.index("imagefleet_relay_sources") :])
    assert line == {"imagefleet_relay_sources": [*listed, f"{origin.url}os-private/"]}
    assert Controller(tmp_path, line["imagefleet_relay_sources"]).update(host)["changed"]


def test_only_manifests_and_what_they_list_are_fetched_and_only_below_a_source(tmp_path, served, origin, repository):
    server = Controller(tmp_path, [f"{origin.url}os"]).server(bearer_token="t0ken")
    with contextlib.closing(Nginx(repository.path)) as other:
        elsewhere = [f"{other.url}os/", f"{origin.url[:-1]}@{other.url[7:]}os/", f"{repository.path.as_uri()}/os/"]
        ways_out = ["..", "%2e%2e", "%252e%252e", "..;", "x86%2f..%2f..", "..%5c", ".%20."]
        folders = [*elsewhere, origin.url, f"{origin.url}os-private/"]
        for folder in folders + [f"{origin.url}os/{way}/os-private/" for way in ways_out]:
            for name in ("SHA256SUMS", "SHA256SUMS.gpg", "os_2.raw"):
                assert "the controller" in ask(server, folder + name), folder
        assert not other.requests() and not origin.requests()

    assert "only files that a manifest lists" in ask(server, f"{origin.url}os/unlisted")
    assert "only files that a manifest lists" in ask(server, f"{origin.url}os/../os-private/os_2.raw")
    assert ask(server, f"{origin.url}os/os_2.raw?of=the-host") == b"os"
    assert b"os_2.raw" in ask(server, f"{origin.url}os/x86/SHA256SUMS")
    assert ask(server, f"{origin.url}os/x86/os_2.raw") == b"os/x86"
    paths = {f"/{folder}/{name}" for folder in ("os", "os/x86") for name in ("SHA256SUMS", "os_2.raw")}
    assert {request.path for request in origin.requests()} == paths


@pytest.mark.parametrize("spans", [[[-1, 5]], [[5, 5]], [[1]], "x", [[0, 1]] * 2001, [[0, 1e999]]])
def test_a_malformed_request_is_refused(tmp_path, spans):
    assert "cannot read" in ask(Controller(tmp_path, []).server(), "file:///SHA256SUMS", spans)


@pytest.mark.parametrize("spelling", [f"sha256:{sha256(b'unlisted')}", sha256(b"unlisted").upper()])
def test_the_operators_own_addresses_need_no_listing(tmp_path, served, origin, spelling):
    transfers = [{"name": "a"}, {"source": {"path": f"{origin.url}os/%a/?key=s3cret"}}]
    image = {"url": f"{origin.url}private/os-private/unlisted", "checksum": spelling}
    server = Controller(tmp_path, [], transfers=transfers).server(
        extensions={"images": [image], "bearer_token": "t0ken"}
    )
    assert ask(server, f"{origin.url}os/x86/os_2.raw") == b"os/x86"
    assert {(one.path.partition("?")[2], one.authorization) for one in origin.requests()} == {("key=s3cret", None)}
    assert ask(server, image["url"]) == b"unlisted"
    assert "your variables" in ask(server, f"{origin.url}private/os-private/os_2.raw")


def test_only_the_variables_of_images_name_images(tmp_path, served, origin):
    listed = {"images": [{"url": f"{origin.url}os/unlisted", "checksum": sha256(b"unlisted")}]}
    controller = Controller(tmp_path, [])
    for arguments in ({"request": {"next_release": listed}}, {"boot_loader": listed}, {"features": listed}):
        assert "your variables" in ask(controller.server(**arguments), f"{origin.url}os/unlisted")
    assert not origin.requests()
    assert (
        ask(controller.server(declared={"options": {"extensions": listed}}), f"{origin.url}os/unlisted") == b"unlisted"
    )


def test_a_place_that_is_named_twice_gets_its_password(tmp_path, served, origin):
    transfers = [{"source": {"path": origin.url.replace("//", "//me:s3cret@")}}]
    assert ask(Controller(tmp_path, [f"{origin.url}os"], transfers=transfers).server(), f"{origin.url}os/os_2.raw")
    assert {request.authorization for request in origin.requests()} == {"Basic bWU6czNjcmV0"}


def test_of_several_servers_only_the_named_one_gets_the_token(tmp_path, served, origin, repository):
    with contextlib.closing(Nginx(repository.path)) as other:
        controller, private = Controller(tmp_path, [origin.url, other.url]), f"{origin.url}private/os/os_2.raw"
        assert "401" in ask(controller.server(bearer_token="t0ken"), private)
        server = controller.server(bearer_token="t0ken", credentials_for=[origin.url])
        assert ask(server, private) == b"os" and ask(server, f"{other.url}os/x86/os_2.raw") == b"os/x86"
        assert {request.authorization for request in other.requests()} == {None}


@pytest.mark.parametrize("source", ["updates.example.com", "file:///srv/www", "https://me:s3cret/x@example.com/"])
def test_a_source_must_be_on_a_server(tmp_path, source):
    said = refusal("invalid_option", Controller(tmp_path, [source]).server)
    assert "item 1 of imagefleet_relay_sources" in said and "s3cret" not in said


def test_a_host_gets_no_secret_and_all_else():
    def arguments(user_info, query, **secrets):
        url = f"https://{user_info}example.com/a{query}"
        return {
            **secrets,
            "mirrors": [{"url": url, "replaces": url, **secrets}, {"url": "/media/usb"}],
            "transfers": [{"source": {"path": url}, "change_log": ["https://example.com/?page=1"]}],
            "extensions": {"images": [{"url": url}], **secrets},
            "features": {"proxy": True},
            "request": {"checks": [{"url": "http://me:own@localhost/?ready"}]},
        }

    secrets = dict.fromkeys(("url_username", "url_password", "bearer_token", "proxy", "client_key"), "s3cret")
    assert without_secrets(arguments("me:s3cret@", "?s3cret", **secrets)) == arguments("", "")
