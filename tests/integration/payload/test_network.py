"""Against real nginx, on both HTTP back ends."""

import base64
import email.utils
import os
import shutil
import threading
import time

import pytest

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.progress import read_progress
from ansible_collections.imagefleet.linux.plugins.module_utils._payload.values import Destination, Sizes
from ansible_collections.imagefleet.linux.plugins.module_utils._values import plain
from support.downloads import MIB, noise, refusal, text_like
from support.servers import BadLine, Proxy, free_port

IMAGE = text_like(2 * MIB)
SECRET = "s3cr3t-value"

pytestmark = pytest.mark.usefixtures("pauses")


@pytest.fixture
def client(each_client):
    return each_client


@pytest.fixture(autouse=True)
def published(repository):
    repository.publish({"image": IMAGE, "image.gz": IMAGE[:MIB]})


def gets(server, name="image"):
    return [request for request in server.requests() if (request.method, request.path) == ("GET", f"/{name}")]


def dead_url():
    return f"http://127.0.0.1:{free_port()}/"


def test_one_connection_serves_a_whole_run(client, nginx):
    server = nginx()
    with client.downloader() as downloader:
        payload = downloader.listing(server.url, verify=True)["image"]
        downloader.listing(server.url.rstrip("/"), verify=True)
        assert downloader.sizes(payload, decompress=True) == Sizes(len(IMAGE), len(IMAGE))
        downloader.write(payload, client.slot, decompress=True)
        assert downloader.bytes_downloaded == len(IMAGE)
    assert [request.path for request in server.requests()] == ["/SHA256SUMS", "/SHA256SUMS.gpg", *["/image"] * 3]
    assert len({request.connection for request in server.requests()}) == 1


def test_an_idle_connection_that_the_server_closed_is_replaced(client, nginx):
    server = nginx("keepalive_timeout 10ms;")
    with client.downloader(download_retries=0) as downloader:
        payload = downloader.listing(server.url, verify=True)["image"]
        time.sleep(0.1)
        assert downloader.write(payload, client.slot, decompress=True).size == len(IMAGE)


def test_sizes_of_compressed_and_missing_payloads(client, nginx, repository):
    repository.publish({"image.xz": IMAGE[:5000], "gone": b"x"})
    (repository.path / "gone").unlink()
    with client.downloader() as downloader:
        payloads = downloader.listing(nginx().url, verify=True)
        size = (repository.path / "image.xz").stat().st_size
        assert downloader.sizes(payloads["image.xz"], decompress=True) == Sizes(size, 5000)
        assert downloader.sizes(payloads["image.xz"], decompress=False) == Sizes(size, size)
        assert downloader.sizes(payloads["image.gz"], decompress=True).installed is None
        assert "404" in refusal("download_failed", downloader.sizes, payloads["gone"], decompress=True)


def test_sizes_from_a_server_that_refuses_head(client, nginx):
    with client.downloader() as downloader:
        payloads = downloader.listing(nginx("if ($request_method = HEAD) { return 404; }").url, verify=True)
        assert downloader.sizes(payloads["image"], decompress=True) == Sizes(len(IMAGE), None)


@pytest.mark.parametrize("name", ["image", "image.gz"])
@pytest.mark.parametrize("stall", [False, True], ids=["dropped", "stalled"])
def test_a_break_at_three_quarters_continues_there(client, nginx, started, repository, name, stall):
    server, size = nginx(), (repository.path / name).stat().st_size
    line = started(BadLine(server, [size * 3 // 4], stall=stall))
    assert IMAGE.startswith(client.install(line.url, name, download_timeout=0.5 if stall else 30))
    assert not line.faults and line.delivered <= 1.05 * size
    assert client.bytes_downloaded == size
    assert gets(server, name)[-1].status == 206 and gets(server, name)[-1].if_range


def test_a_stream_continues_too(client, nginx, started):
    line = started(BadLine(nginx(), [MIB // 4]))
    assert client.read_stream(line.url, "image.gz") == IMAGE[:MIB]
    assert not line.faults


def test_drops_do_not_use_up_the_retries_while_each_attempt_gets_further(client, nginx, started):
    line = started(BadLine(nginx(), range(200_000, 2 * MIB, 200_000)))
    assert client.install(line.url, "image", download_retries=1) == IMAGE
    assert not line.faults


def test_a_server_without_ranges_starts_over(client, nginx, started):
    server = nginx("max_ranges 0;")
    assert client.install(started(BadLine(server, [MIB // 4])).url, "image.gz") == IMAGE[:MIB]
    assert [request.status for request in gets(server, "image.gz")] == [200, 200]


@pytest.mark.parametrize("directives", ["", "max_ranges 0;"])
def test_a_file_that_changed_meanwhile_gives_a_clean_restart(client, nginx, started, repository, directives):
    served = repository.path / "image"
    served.rename(repository.path / "right")
    served.write_bytes(noise(3 * MIB))
    line = started(BadLine(nginx(directives), [MIB], on_fault=lambda: (repository.path / "right").rename(served)))
    assert client.install(line.url, "image") == IMAGE


def test_backoff_doubles_and_ends(client, nginx, pauses):
    server = nginx("location = /image { return 503; }")
    assert "503" in refusal("download_failed", client.install, server.url, "image", download_retries=10)
    assert len(gets(server)) == 11
    limits = [0.25, 0.5, 1, 2, 4, 8, 16, 30, 30, 30]
    assert len(pauses) == 10 and all(0.75 * limit <= pause <= limit for pause, limit in zip(pauses, limits))


@pytest.mark.parametrize("path", ["/image", "/SHA256SUMS"])
@pytest.mark.parametrize(("header", "low", "high"), [("7", 6, 7), ("999999", 299, 300), (None, 30, 60), ("soon", 0, 1)])
def test_retry_after_is_followed(client, nginx, pauses, path, header, low, high):
    header = header or email.utils.formatdate(time.time() + 60, usegmt=True)
    server = nginx(f'location = {path} {{ add_header Retry-After "{header}" always; return 429; }}')
    refusal("download_failed", client.install, server.url, "image", download_retries=1)
    assert low <= sum(pauses) <= high


def test_a_missing_file_is_not_asked_for_again(client, nginx, repository):
    (repository.path / "image").unlink()
    server = nginx()
    assert f"{server.url}image: HTTP status 404" in refusal("download_failed", client.install, server.url, "image")
    assert len(gets(server)) == 1


@pytest.mark.parametrize("into_file", [False, True])
def test_the_next_run_fetches_only_the_rest(client, nginx, started, host, into_file):
    options = {"destination": Destination(str(host.write("/file")), 0, None, "file")} if into_file else {}
    line = started(BadLine(nginx(), [MIB]))
    refusal("download_failed", client.install, line.url, "image", download_retries=0, **options)
    first = client.bytes_downloaded
    assert read_progress(client.machine.root) is None
    assert client.install(line.url, "image", **options) == IMAGE
    assert 0 < first == len(IMAGE) - client.bytes_downloaded
    assert not host.path("/var/lib/imagefleet").exists()


@pytest.mark.parametrize("damage", ["slot", "record"])
def test_what_an_earlier_run_left_is_not_trusted(client, nginx, started, host, damage):
    line = started(BadLine(nginx(), [MIB]))
    refusal("download_failed", client.install, line.url, "image", download_retries=0)
    [record] = host.path("/var/lib/imagefleet").iterdir()
    with open(client.disk if damage == "slot" else record, "r+b") as file:
        file.seek(client.slot.offset + 100 if damage == "slot" else 3)
        file.write(b"\0rot")
    assert client.install(line.url, "image") == IMAGE


def test_progress_shows_while_a_download_runs(client, nginx, started):
    line = started(BadLine(nginx(), [MIB], stall=True))
    seen = []

    def watch():
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline and not (seen and seen[-1] and seen[-1]["bytes_done"] > MIB // 2):
            seen.append(plain(read_progress(client.machine.root)))
            time.sleep(0.02)
        line.hang_up()

    threading.Thread(target=watch).start()
    assert client.install(line.url, "image") == IMAGE
    assert seen[-1]["name"] == "image" and MIB // 2 < seen[-1]["bytes_done"] < seen[-1]["bytes_total"] == len(IMAGE)
    assert read_progress(client.machine.root) is None


def test_the_bandwidth_cap_holds(client, nginx, host):
    # Only the lower bound, which no slow machine can break. A place for records that cannot be made is no failure.
    host.write("/var", "not a directory")
    server, started_at = nginx(), time.monotonic()
    assert client.install(server.url, "image", max_bandwidth="4M") == IMAGE
    assert time.monotonic() - started_at >= 0.44


def test_mirrors_are_tried_in_order(client, nginx, tmp_path):
    vendor, empty, good, unused = nginx(), nginx(root=tmp_path), nginx(), nginx()
    mirrors = [{"url": url} for url in (dead_url(), empty.url, good.url, unused.url)]
    assert client.install(vendor.url, "image", mirrors=mirrors) == IMAGE
    assert len(gets(good)) == 1 and not vendor.requests() and not unused.requests()
    assert len(client.warnings) == 2 and "refused" in client.warnings[0] and "404" in client.warnings[1]


def test_a_mirror_that_breaks_is_continued_by_the_next(client, nginx, started):
    vendor, line = nginx(), started(BadLine(nginx(), [MIB]))
    assert client.install(vendor.url, "image", mirrors=[{"url": line.url}], download_retries=0) == IMAGE
    assert [(request.status, request.if_range) for request in gets(vendor)] == [(206, None)]
    assert client.bytes_downloaded == len(IMAGE)


@pytest.mark.parametrize(("name", "code"), [("image", "checksum_mismatch"), ("SHA256SUMS", "bad_signature")])
def test_a_mirror_with_wrong_content_is_passed_over(client, nginx, repository, tmp_path, name, code):
    copy = shutil.copytree(repository.path, tmp_path / "copy")
    (copy / name).write_bytes(b"0" + (copy / name).read_bytes())
    vendor, mirrors = nginx(), [{"url": nginx(root=copy).url}]
    assert client.install(vendor.url, "image", mirrors=mirrors) == IMAGE
    assert "Skipped a mirror" in client.warnings[0]
    refusal(code, client.install, vendor.url, "image", mirrors=mirrors, mirror_fallback=False)


@pytest.mark.parametrize("form", ["file://{}", "{}"])
def test_a_vendors_url_can_be_sent_to_a_folder(client, repository, form):
    vendor = dead_url()
    mirrors = [
        {"url": "/nowhere", "replaces": f"{vendor}o"},
        {"url": form.format(repository.path.parent), "replaces": f"{vendor}os"},
    ]
    assert client.install(f"{vendor}os/{repository.path.name}", "image", mirrors=mirrors) == IMAGE
    assert not client.warnings


def test_names_are_escaped_in_urls(client, nginx, repository):
    name = "a b#c?d%2Fe+ü"
    repository.publish({name: b"content"})
    assert client.install(nginx().url, name) == client.install(repository.path.as_uri(), name) == b"content"


def test_a_private_ca(client, nginx, certificates):
    server = nginx(tls=certificates)
    assert "ca_path" in refusal("download_failed", client.listing, server.url)
    assert client.install(server.url, "image", ca_path=str(certificates.ca)) == IMAGE
    wrong_name = server.url.replace("127.0.0.1", "localhost")
    assert "mismatch" in refusal("download_failed", client.listing, wrong_name, ca_path=str(certificates.ca))
    assert "ca_path" in refusal("invalid_option", client.listing, server.url, ca_path=os.devnull)


def test_tls_resumes(client, nginx, started, certificates):
    line = started(BadLine(nginx(tls=certificates), [len(IMAGE) * 3 // 4]))
    assert client.install(line.url, "image", ca_path=str(certificates.ca)) == IMAGE
    assert not line.faults and line.delivered <= 1.05 * len(IMAGE)


def test_no_credential_follows_a_redirect_to_another_server(client, nginx, certificates):
    other = nginx("ssl_verify_client optional;", tls=certificates)
    directives = f"""ssl_verify_client on;
        location = /image {{ return 302 /moved; }} location = /moved {{ return 307 {other.url}image; }}"""
    server = nginx(directives, tls=certificates)
    options = {"ca_path": str(certificates.ca), "bearer_token": f"{SECRET}\n"}
    refusal("download_failed", client.listing, server.url, **options)
    identity = {"client_cert": str(certificates.client), "client_key": f"{certificates.client}.key"}
    assert client.install(server.url, "image", **options, **identity) == IMAGE
    assert [(request.authorization, request.client) for request in gets(server, "moved")] == [
        (f"Bearer {SECRET}", "CN=client")
    ]
    assert [(request.authorization, request.client) for request in other.requests()] == [(None, None)]


def test_basic_authentication(client, nginx, tmp_path):
    (tmp_path / "users").write_text(f"fleet:{{PLAIN}}{SECRET}@\n")
    server, mirror = nginx(f"auth_basic updates; auth_basic_user_file {tmp_path}/users;"), nginx(root=tmp_path)
    assert "url_password" in refusal("download_failed", client.listing, server.url)
    login = {"url_username": "fleet", "url_password": f"{SECRET}@"}
    assert client.install(server.url, "image", mirrors=[{"url": mirror.url}], **login) == IMAGE
    assert {request.authorization for request in mirror.requests()} == {None}
    assert client.install(dead_url(), "image", mirrors=[{"url": server.url, **login}]) == IMAGE
    assert client.install(server.url.replace("//", f"//fleet:{SECRET}%40@"), "image") == IMAGE


def test_messages_hold_no_secret(client, nginx):
    server = nginx(f"return 302 {dead_url()}x?token={SECRET};")
    url = server.url.replace("//", f"//fleet:{SECRET}@")
    proxy = dead_url().replace("//", f"//fleet:{SECRET}@")
    messages = [refusal("download_failed", client.listing, url, proxy=choice) for choice in (None, proxy)]
    messages.append(refusal("invalid_url", client.listing, f"http://127.0.0.1:/{SECRET}@127.0.0.1/"))
    for message in messages:
        assert "127.0.0.1" in message
        assert SECRET not in message and base64.b64encode(f"fleet:{SECRET}".encode()).decode() not in message


@pytest.mark.parametrize("form", ["fleet:{}@{}", "http://fleet:{}/x@{}", "fleet:1#{}@{}", "socks5://fleet:{}@{}"])
@pytest.mark.parametrize("is_option", [True, False])
def test_no_form_of_a_proxy_shows_its_password(client, monkeypatch, form, is_option):
    proxy = form.format(SECRET, f"127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("http_proxy", "" if is_option else proxy)
    with pytest.raises(FleetError) as caught:
        client.listing(f"{dead_url()}?token={SECRET}", proxy=proxy if is_option else None)
    assert SECRET not in str(caught.value)


def test_redirects_are_limited(client, nginx):
    server = nginx("return 302 /again;")
    assert "limit of 50 redirects" in refusal("download_failed", client.listing, server.url)
    assert len(server.requests()) == 51


def test_a_redirect_never_leads_to_a_file_or_out_of_tls(client, nginx, repository, certificates):
    to_file = nginx(f"add_header Location {repository.path.as_uri()}/SHA256SUMS always; return 302;")
    assert "redirect" in refusal("download_failed", client.listing, to_file.url)
    to_plain = nginx(f"return 302 {repository.url}SHA256SUMS;", tls=certificates)
    assert "https to http" in refusal("download_failed", client.listing, to_plain.url, ca_path=str(certificates.ca))
    assert not repository.requests


@pytest.mark.parametrize("secure", [False, True])
def test_a_proxy(client, nginx, started, certificates, secure):
    server, proxy = nginx(tls=certificates if secure else None), started(Proxy(f"fleet:{SECRET}"))
    address, trust = f"127.0.0.1:{proxy.port}", {"ca_path": str(certificates.ca)}
    assert "407" in refusal("download_failed", client.listing, server.url, proxy=address, **trust)
    assert client.install(server.url, "image", proxy=f"http://fleet:{SECRET}@{address}", **trust) == IMAGE
    tunnel, plain = ("CONNECT", f"127.0.0.1:{server.port}"), ("GET", f"{server.url}SHA256SUMS")
    assert proxy.asked == [tunnel if secure else plain] * 2


def test_the_proxy_of_the_environment(client, nginx, started, monkeypatch):
    server, proxy = nginx(), started(Proxy("a:b"))
    monkeypatch.setenv("http_proxy", f"http://a:b@127.0.0.1:{proxy.port}")
    monkeypatch.setenv("no_proxy", "example.com")
    client.listing(server.url)
    client.listing(server.url, use_proxy=False)
    monkeypatch.setenv("no_proxy", "example.com,127.0.0.1")
    client.listing(server.url)
    assert len(proxy.asked) == 1


def test_a_content_encoding_that_only_describes_the_payload_is_not_undone(client, nginx):
    server = nginx("location = /image.gz { add_header Content-Encoding gzip; }")
    assert client.install(server.url, "image.gz") == IMAGE[:MIB]
    assert len(gets(server, "image.gz")) == 1


def test_a_body_of_unknown_length(client, nginx):
    server = nginx("ssi on; ssi_types *;")
    assert client.install(server.url, "image") == IMAGE
    assert gets(server)[0].size > len(IMAGE)


@pytest.mark.parametrize(
    "options",
    [
        {"max_bandwidth": "fast"},
        {"max_threads": 0},
        {"download_retries": -1},
        {"download_timeout": float("nan")},
        {"bearer_token": "a\r\nHost: other"},
        {"bearer_token": "a", "url_username": "b"},
        {"url_password": "a"},
        {"client_key": "key.pem"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_option_is_named(client, options):
    with pytest.raises(FleetError, match=next(iter(options))):
        client.downloader(**options)
