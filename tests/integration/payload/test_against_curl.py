"""Odd but lawful servers. Wherever curl gets a file, both back ends install from the repository.

A row is a function from a request and the file's content to the bytes of the answer.
"""

import gzip
import re
import subprocess
import zlib

import pytest

from support.downloads import Client, noise, refusal, text_like
from support.host import Host
from support.repository import COMPRESSORS, Repository
from support.servers import Proxy, Scripted
from support.tools import THOROUGH, require, run

IMAGE = text_like(200_000)
HANG_UP = Scripted.HANG_UP

pytestmark = pytest.mark.usefixtures("pauses")


def answer(asked, body=b"", *fields, status="200 OK", has_length=True):
    lines = [f"HTTP/1.1 {status}", *fields, *([f"Content-Length: {len(body)}"] if has_length else []), "", ""]
    return "\r\n".join(lines).encode() + (b"" if asked.method == "HEAD" else body)


def plain(asked, data, *fields, widen=lambda start, end: (start, end)):
    match = re.fullmatch(r"bytes=(\d+)-(\d*)", asked.headers.get("Range", ""))
    if not match:
        return answer(asked, data, "Accept-Ranges: bytes", *fields)
    start, end = widen(int(match[1]), int(match[2] or len(data)) + 1)
    extent = f"Content-Range: bytes {start}-{min(end, len(data)) - 1}/{len(data)}"
    return answer(asked, data[start:end], extent, *fields, status="206 Partial Content")


def with_fields(*fields):
    return lambda asked, data: plain(asked, data, *fields)


def without_length(*fields, form=bytes, end=b""):
    return lambda asked, data: answer(asked, form(data), *fields, has_length=False) + end


def in_chunks(data, extension=b"", trailer=b""):
    pieces = (data[at : at + 5000] for at in range(0, len(data), 5000))
    return b"".join(b"%X%s\r\n%s\r\n" % (len(piece), extension, piece) for piece in pieces) + b"0\r\n%s\r\n" % trailer


def stored_as(coding, compress, serve=plain):
    return lambda asked, data: serve(asked, compress(data), f"Content-Encoding: {coding}")


def in_brotli(data):
    """One uncompressed meta-block and an empty last one (RFC 7932, section 9)."""
    nibbles = 5 if len(data) > 1 << 16 else 4
    head = (nibbles - 4) << 2 | (len(data) - 1) << 4 | 1 << (4 + 4 * nibbles)
    return head.to_bytes(4 if nibbles == 5 else 3, "little") + data + b"\x03"


def at_first(status, *fields):
    return lambda asked, data: plain(asked, data) if asked.earlier else answer(asked, b"wait", *fields, status=status)


def moved(status, location="{}", *fields):
    def serve(asked, data):
        if "moved" in asked.target:
            return plain(asked, data)
        target = location.format(f"/moved{asked.target}", host=asked.headers["Host"])
        return answer(asked, b"<a>elsewhere</a>", f"Location: {target}", *fields, status=status)

    return serve


def on_head(data_of_answer):
    return lambda asked, data: data_of_answer(data) if asked.method == "HEAD" else plain(asked, data)


def many_redirects(asked, data):
    is_there = asked.target.count("/") > 30
    return plain(asked, data) if is_there else answer(asked, b"", f"Location: /on{asked.target}", status="302 Found")


def lagging_mirror(status):
    def serve(asked, data):
        if asked.target.count("/") == 1:
            mirror = "current" if asked.earlier else "lagging"
            return answer(asked, b"", f"Location: /{mirror}{asked.target}", status="302 Found")
        return plain(asked, data) if "current" in asked.target else answer(asked, status=status)

    return serve


def single_use_addresses(asked, data):
    if "?" not in asked.target:
        return answer(asked, b"", f"Location: {asked.target}?once={asked.earlier}", status="302 Found")
    return answer(asked, status="403 Forbidden") if asked.earlier else plain(asked, data)


def signed_address(asked, data):
    query = "?signature=a%2Fb%7Ec+d=="
    if "?" not in asked.target:
        return answer(asked, b"", f"Location: {asked.target}{query}", status="302 Found")
    return plain(asked, data) if asked.target.endswith(query) else answer(asked, status="400 Bad Request")


def password_in_location(asked, data):
    if asked.headers.get("Authorization") == "Basic YTpi":
        return plain(asked, data)
    return answer(asked, b"", f"Location: http://a:b@{asked.headers['Host']}{asked.target}", status="302 Found")


def only_gzip(asked, data):
    is_accepted = "gzip" in asked.headers["Accept-Encoding"]
    return stored_as("gzip", gzip.compress)(asked, data) if is_accepted else answer(asked, status="406 Not Acceptable")


ROWS = {
    "plain": plain,
    "no reason phrase": lambda asked, data: answer(asked, data, status="200"),
    "203 from a proxy": lambda asked, data: answer(asked, data, status="203 Non-Authoritative Information"),
    "HTTP/1.0": lambda asked, data: answer(asked, data).replace(b"1.1", b"1.0", 1) + HANG_UP,
    "bare LF": lambda asked, data: answer(asked, data).replace(b"\r\n", b"\n", 3),
    "100 unasked": lambda asked, data: b"HTTP/1.1 100 Continue\r\n\r\n" + plain(asked, data),
    "102 and 103": lambda asked, data: b"HTTP/1.1 102\r\n\r\nHTTP/1.1 103\r\nLink: </a>\r\n\r\n" + plain(asked, data),
    "200 fields": with_fields(*(f"Set-Cookie: c{number}=1" for number in range(200))),
    "a field of 70 kB": with_fields("Content-Security-Policy: " + "a" * 70_000),
    "a folded field": with_fields("X-Note: one", "\tContent-Length: 1"),
    "odd fields": with_fields("X-Empty:", "X-Text: größe", "X Space: a", 'ETag: W/"weak"'),
    "a type that has parts": with_fields("Content-Type: multipart/mixed; boundary=a"),
    "the length twice": lambda asked, data: answer(asked, data, f"content-length:  {len(data)} "),
    "a list of lengths": lambda asked, data: without_length(f"Content-Length: {len(data)}, {len(data)}")(asked, data),
    "ended by closing": without_length("Connection: close", end=HANG_UP),
    "closed without notice": lambda asked, data: plain(asked, data) + HANG_UP,
    "a blank line after the body": lambda asked, data: plain(asked, data) + b"\r\n",
    "chunks": without_length("Transfer-Encoding: chunked", form=in_chunks),
    "chunks with extras": without_length(
        "Transfer-Encoding: Chunked ", form=lambda data: in_chunks(data, b";a=b", b"X-Sum: 1\r\n")
    ),
    "chunks and a length": without_length("Content-Length: 3", "Transfer-Encoding: chunked", form=in_chunks),
    "gzip for the transfer": without_length(
        "Transfer-Encoding: gzip, chunked", form=lambda data: in_chunks(gzip.compress(data))
    ),
    "stored as gzip": stored_as("gzip", lambda data: gzip.compress(data, mtime=0)),
    "stored as x-gzip": stored_as("X-GZIP", gzip.compress, answer),
    "stored as gzip twice": stored_as("gzip, gzip", lambda data: gzip.compress(gzip.compress(data)), answer),
    "stored as deflate": stored_as("deflate", zlib.compress),
    "stored as bare deflate": stored_as("deflate", lambda data: zlib.compress(data)[2:-4]),
    "stored as zstd": stored_as("zstd", COMPRESSORS[".zst"]),
    "stored as brotli": stored_as("br", in_brotli),
    "stored as identity": stored_as("identity", bytes),
    "only gzip": only_gzip,
    **{f"{status} at first": at_first(f"{status} Trouble") for status in (408, 429, 500, 502, 503, 504)},
    **{f"moved by {status}": moved(f"{status} Moved") for status in (300, 301, 302, 303, 307, 308)},
    "moved without a scheme": moved("302 Found", "//{host}{}"),
    "moved with capitals": moved("302 Found", "HTTP://{host}{}"),
    "moved with dots and a fragment": moved("302 Found", "./a/..{}#top"),
    "moved with a space and UTF-8": moved("302 Found", "/zwei wörter{}"),
    "moved twice over": lambda asked, data: moved("302 Found", "{}", f"Location: /moved{asked.target}")(asked, data),
    "30 redirects": many_redirects,
    "single-use addresses": single_use_addresses,
    "a signed address": signed_address,
    "a password in the location": password_in_location,
    "HEAD is refused": on_head(lambda data: b"HTTP/1.1 405 No\r\nContent-Length: 0\r\n\r\n"),
    "HEAD gives no size": on_head(lambda data: b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"),
    "HEAD gives a body": on_head(lambda data: b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(data), data)),
    "HEAD is hung up on": on_head(lambda data: HANG_UP),
    "ranges are promised and ignored": lambda asked, data: answer(asked, data, "Accept-Ranges: bytes"),
}
# curl gives up on these, or does in some releases.
BEYOND_CURL = {
    **{f"{status} at first": at_first(f"{status} Trouble") for status in (520, 522, 524)},
    "404 at the first mirror": lagging_mirror("404 Not Found"),
    "403 at the first mirror": lagging_mirror("403 Forbidden"),
    "no answer at first": lambda asked, data: plain(asked, data) if asked.earlier else HANG_UP,
    "a character set for a coding": stored_as("UTF-8", bytes),
    "gzip in name only": stored_as("gzip", bytes),
}
AFTER_A_BREAK = {
    "400": lambda asked, data: answer(asked, status="400 No") if "Range" in asked.headers else plain(asked, data),
    "416": lambda asked, data: answer(asked, status="416 No") if "Range" in asked.headers else plain(asked, data),
    "an earlier start": lambda asked, data: plain(asked, data, widen=lambda start, end: (start & ~4095, end)),
    "short ranges": lambda asked, data: plain(asked, data, widen=lambda start, end: (start, start + 9000)),
    "gzip": ROWS["stored as gzip"],
}


@pytest.fixture(scope="module")
def files(tmp_path_factory, signer):
    repository = Repository(tmp_path_factory.mktemp("repository"), signer)
    repository.publish({"image": IMAGE, "packed.gz": IMAGE, "packed": gzip.compress(IMAGE)})
    repository.close()
    return {path.name: path.read_bytes() for path in repository.path.iterdir()}


@pytest.fixture
def serve(started, files):
    def serve(row):
        def respond(asked):
            name = asked.target.partition("?")[0].rpartition("/")[2]
            return row(asked, files[name]) if name in files else answer(asked, status="404 Not Found")

        return started(Scripted(respond))

    return serve


@pytest.fixture(scope="module")
def clients(tmp_path_factory, signer):
    host = Host(tmp_path_factory.mktemp("host"), keyring=signer.keyring)
    return [Client(host, capacity=len(IMAGE), http_backend=backend) for backend in ("builtin", "requests")]


def install_with_each(clients, serve, row, name="image", **options):
    for client in clients:
        assert client.install(serve(row).url, name, **{"measures": True, **options}) == IMAGE
        assert not client.sizes or client.sizes.installed in (None, len(IMAGE))
        assert not client.warnings


@pytest.mark.parametrize("name", ROWS)
def test_what_curl_gets_is_installed(clients, serve, tmp_path, name):
    require("curl")
    curl = ("curl", "-q", "-fL", "--retry", "5", "--compressed", "--noproxy", "*", "-o", tmp_path / "file")
    # curl waits a second before it tries again.
    if THOROUGH or not name.endswith("at first"):
        run(*curl, serve(ROWS[name]).url + "image")
        assert (tmp_path / "file").read_bytes() == IMAGE
    install_with_each(clients, serve, ROWS[name])


@pytest.mark.parametrize("name", BEYOND_CURL)
def test_more_than_curl_gets_is_installed(clients, serve, name):
    install_with_each(clients, serve, BEYOND_CURL[name])


@pytest.mark.parametrize("name", AFTER_A_BREAK)
def test_a_download_goes_on_whatever_the_answer_to_its_range(clients, serve, name):
    def row(asked, data):
        whole = AFTER_A_BREAK[name](asked, data)
        return whole[: len(whole) // 2] + HANG_UP if data == IMAGE and not asked.earlier else whole

    install_with_each(clients, serve, row, measures=False, download_retries=1)


@pytest.mark.parametrize("name", ["packed.gz", "packed"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress], ids=["labelled", "compressed again"])
def test_the_hash_tells_whether_a_coding_is_part_of_the_payload(clients, serve, name, compress):
    install_with_each(clients, serve, stored_as("gzip", compress, answer), name)


def test_a_coding_is_no_way_past_the_limits(clients, serve):
    for body in (gzip.compress(bytes(40 << 20), 1), gzip.compress(b"") + bytes(4 << 20)):
        server = serve(stored_as("gzip", lambda data, body=body: body, answer))
        code = "limit_exceeded" if len(body) < 1 << 20 else "download_failed"
        refusal(code, clients[0].listing, server.url, download_retries=0)
    server = serve(stored_as("br", lambda data: noise(100), answer))
    assert "Content-Encoding" in refusal("download_failed", clients[0].listing, server.url)


@pytest.mark.parametrize(
    ("host", "no_proxy"),
    [
        *(("127.0.0.1", entry) for entry in ("127.0.0.0/8", "127.0.0.1/32", "127.0.0.2/31", "10.0.0.0/8", "0.0.1")),
        *(("127.0.0.1", entry) for entry in ("*", "a.example, 127.0.0.1", "::1,127.1.0.0/9", "")),
        *(("localhost", entry) for entry in ("LOCALHOST", ".localhost", "localhost.", "host", "127.0.0.0/8")),
    ],
)
def test_no_proxy_is_read_as_curl_reads_it(clients, serve, started, monkeypatch, host, no_proxy):
    require("curl")
    url, proxy = serve(plain).url.replace("127.0.0.1", host), started(Proxy("a:b"))
    monkeypatch.setenv("http_proxy", f"http://a:b@127.0.0.1:{proxy.port}")
    monkeypatch.setenv("no_proxy", no_proxy)
    monkeypatch.delenv("NO_PROXY", raising=False)
    subprocess.run(["curl", "-q", "-fs", f"{url}SHA256SUMS"], stdout=subprocess.DEVNULL, check=True)
    by_curl = len(proxy.asked)
    for client in clients:
        client.listing(url, verify=False)
    assert len(proxy.asked) == 3 * by_curl
