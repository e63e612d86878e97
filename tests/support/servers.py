"""Real nginx on loopback, and what can stand between it and a client: a bad line or a proxy."""

import base64
import contextlib
import http.client
import queue
import socket
import socketserver
import subprocess
import tempfile
import threading
import time
from collections import namedtuple
from pathlib import Path
from urllib.parse import unquote, urlsplit

from support.tools import require, run

Request = namedtuple("Request", "connection method path status size range if_range authorization client")
# `earlier` counts the same requests before this one.
Asked = namedtuple("Asked", "method target headers earlier")

_CONFIGURATION = """
daemon off; master_process off; pid {home}/pid; error_log {home}/errors;
events {{}}
http {{
  client_body_temp_path {home}; proxy_temp_path {home}; fastcgi_temp_path {home};
  uwsgi_temp_path {home}; scgi_temp_path {home};
  log_format fields '$connection|$request_method|$request_uri|$status|$body_bytes_sent|$http_range|$http_if_range|'
    '$http_authorization|$ssl_client_s_dn';
  access_log {home}/log fields;
  sendfile on;
  {http}
  server {{ listen {host}:{port} {ssl}; root "{root}"; {directives} }}
}}
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Certificates:
    """A private CA, with a certificate for 127.0.0.1 and one for a client."""

    def __init__(self, directory):
        require("openssl")
        self.ca, self.server, self.client = (Path(directory, f"{name}.pem") for name in ("ca", "server", "client"))
        for path in (self.ca, self.server, self.client):
            new = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-subj", f"/CN={path.stem}")
            issued = ("-CA", self.ca, "-CAkey", f"{self.ca}.key", "-addext", "subjectAltName=IP:127.0.0.1")
            files = ("-keyout", f"{path}.key", "-out", path)
            run("openssl", "req", "-x509", *new, *files, *(issued if path != self.ca else ()))


class Nginx:
    """`directives` go into the server block and `http` around it, where HOME stands for a scratch directory."""

    def __init__(self, root, directives="", *, tls=None, http=""):
        require("nginx")
        self._directory = tempfile.TemporaryDirectory(prefix="nginx-")
        self._home = home = Path(self._directory.name)
        if tls:
            directives += f"ssl_certificate {tls.server}; ssl_certificate_key {tls.server}.key;"
            directives += f"ssl_client_certificate {tls.ca};"
        self.port = free_port()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}/"
        settings = {"host": "127.0.0.1", "port": self.port, "ssl": "ssl" if tls else "", "root": root}
        settings["http"] = http.replace("HOME", str(home))
        (home / "nginx.conf").write_text(_CONFIGURATION.format(home=home, directives=directives, **settings))
        self._process = subprocess.Popen(["nginx", "-e", home / "errors", "-c", home / "nginx.conf"])
        while not (home / "pid").exists():
            assert self._process.poll() is None, (home / "errors").read_text()
            time.sleep(0.005)

    def requests(self):
        # nginx has one thread, so once it has answered this, it has logged all that came before.
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            connection.sendall(b"FLUSH / HTTP/1.0\r\n\r\n")
            connection.recv(1)
        rows = (line.split("|") for line in (self._home / "log").read_text().splitlines())
        rows = ([None if field == "-" else field for field in row] for row in rows if row[1] != "FLUSH")
        return [Request(c, method, unquote(path or ""), int(s), int(n), *rest) for c, method, path, s, n, *rest in rows]

    def close(self):
        self._process.terminate()
        self._process.wait()
        self._directory.cleanup()


class _Relay:
    """Serves each connection on a thread, with `handle`."""

    def __init__(self):
        self._closing = threading.Event()
        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), self._handle_quietly)
        self._server.socket.listen(64)
        self._server.daemon_threads = True
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def _handle_quietly(self, client, *_):
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            self.handle(client)

    def connect(self, client, port, first=b""):
        """Returns the server's side. What the client sends is passed on in the background."""
        server = socket.create_connection(("127.0.0.1", port))
        server.sendall(first)

        def pass_on():
            with contextlib.suppress(OSError):
                while data := client.recv(1 << 16):
                    server.sendall(data)
                server.shutdown(socket.SHUT_WR)

        threading.Thread(target=pass_on, daemon=True).start()
        return server

    def close(self):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()


class BadLine(_Relay):
    """Leads to an nginx, and breaks when `delivered` reaches each of `faults`: by hanging up, or by going silent."""

    def __init__(self, nginx, faults, *, stall=False, on_fault=lambda: None):
        self._target, self._stall, self._on_fault = nginx.port, stall, on_fault
        self.faults = list(faults)
        self.delivered = 0
        super().__init__()
        self.url = nginx.url.replace(str(nginx.port), str(self.port))

    def hang_up(self):
        self._closing.set()

    def handle(self, client):
        with self.connect(client, self._target) as server:
            while data := server.recv(
                min(1 << 16, max(1, self.faults[0] - self.delivered)) if self.faults else 1 << 16
            ):
                self.delivered += len(data)
                client.sendall(data)
                if self.faults and self.delivered >= self.faults[0]:
                    del self.faults[0]
                    self._on_fault()
                    self._closing.wait(60 if self._stall else 0)
                    return


class Line:
    """A round trip in seconds, and a rate in bytes a second that all its connections share. It has no slow start."""

    def __init__(self, round_trip, rate):
        self.round_trip, self._rate = round_trip, rate
        self._lock = threading.Lock()
        self._free_at = 0
        self.delivered = 0

    def carry(self, size):
        """Waits for the line, and returns when the last byte will have left it."""
        with self._lock:
            self.delivered += size
            self._free_at = done = max(self._free_at, time.monotonic()) + size / self._rate
        # Waking early keeps the line busy on a loaded machine.
        time.sleep(max(0, done - time.monotonic() - 0.02))
        return done


class FarEnd(_Relay):
    """Leads to an nginx over a Line. A new connection costs a round trip."""

    def __init__(self, nginx, line):
        self._target, self._line = nginx.port, line
        super().__init__()
        self.url = nginx.url.replace(str(nginx.port), str(self.port))

    def handle(self, client):
        time.sleep(self._line.round_trip)
        under_way = queue.SimpleQueue()

        def receive():
            with contextlib.suppress(OSError):
                while data := server.recv(1 << 16):
                    under_way.put((self._line.carry(len(data)) + self._line.round_trip, data))
            under_way.put(None)

        with self.connect(client, self._target) as server:
            threading.Thread(target=receive, daemon=True).start()
            for due, data in iter(under_way.get, None):
                time.sleep(max(0, due - time.monotonic()))
                client.sendall(data)


class ReleaseHost:
    """Like GitHub Releases: two redirects lead to a signed address at a store, and a = in a name has become a dot."""

    def __init__(self, root, line, store_directives=""):
        renamed = r'if ($uri ~ "=") { return 404; } rewrite "^(.*/delta1)\.(.*)$" $1=$2 break;'
        self.store = Nginx(root, f'if ($arg_signature != "good") {{ return 403; }} {store_directives} {renamed}')
        far_store = FarEnd(self.store, line)
        self.front = Nginx(
            root,
            f"""absolute_redirect off;
            location ~ ^/latest/(.*) {{ return 302 /release/$1; }}
            location ~ ^/release/.*= {{ return 404; }}
            location ~ ^/release/(.*) {{ return 302 {far_store.url}$1?signature=good; }}""",
        )
        far_front = FarEnd(self.front, line)
        self.url = f"{far_front.url}latest/"
        self._parts = (far_front, self.front, far_store, self.store)

    def close(self):
        for part in self._parts:
            part.close()


class Scripted(_Relay):
    """Answers each request with the very bytes that `answer` gives for it, and hangs up if they end in HANG_UP."""

    HANG_UP = b"<hang up>"

    def __init__(self, answer):
        self._answer = answer
        self.asked = []
        super().__init__()
        self.url = f"http://127.0.0.1:{self.port}/"

    def handle(self, client):
        with client.makefile("rb") as file:
            while line := file.readline():
                method, target = line.decode().split()[:2]
                headers = http.client.parse_headers(file)
                earlier = sum((each.method, each.target) == (method, target) for each in self.asked)
                self.asked.append(asked := Asked(method, target, headers, earlier))
                data = self._answer(asked)
                client.sendall(data.removesuffix(self.HANG_UP))
                if data.endswith(self.HANG_UP):
                    return


class Proxy(_Relay):
    """An HTTP proxy that wants a password. `asked` has each connection's first request line."""

    def __init__(self, credentials):
        self._expected = b"proxy-authorization: basic " + base64.b64encode(credentials.encode()).lower()
        self.asked = []
        super().__init__()

    def handle(self, client):
        head = b""
        while b"\r\n\r\n" not in head and (data := client.recv(1 << 16)):
            head += data
        method, target = head.decode().split()[:2]
        self.asked.append((method, target))
        if self._expected not in head.lower():
            client.sendall(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")
            return
        if method == "CONNECT":
            client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            head, target = b"", f"//{target}"
        with self.connect(client, urlsplit(target).port, head) as server:
            while data := server.recv(1 << 16):
                client.sendall(data)
