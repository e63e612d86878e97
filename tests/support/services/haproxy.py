"""Real HAProxy in front of an application on each scratch host, and clients that ask it without a pause."""

import contextlib
import http.client
import socket
import threading
import time
from collections import Counter

from support.fleet import STAND_IN, running
from support.servers import free_port
from support.services.daemons import Daemons

CLIENTS = 4
_WORK = 0.4
# What HAProxy can do by itself is on: it checks each server, and takes a refused connection to another.
_CONFIGURATION = """
global
  maxconn 50
  nbthread 1
  stats socket {socket} level admin
defaults
  mode http
  retries 3
  option redispatch 1
  timeout connect 30s
  timeout client 60s
  timeout server 60s
  timeout check 30s
listen web
  bind 127.0.0.1:{port}
  balance roundrobin
  option httpchk GET /health
"""


class Application:
    """It dies with its host, and so do the requests that it has. On a version that is `bad`, it answers 500."""

    def __init__(self, host):
        self.port, self.bad, self._host = free_port(), None, host
        self._listener, self._clients, self._off = None, set(), host.path("/powered-off")
        self.reboot_command = f"touch {self._off}; sleep 2; {STAND_IN} {host.root}; rm {self._off}"

    def step(self):
        if self._off.exists():
            self.stop()
            return
        if not self._listener:
            self._listener, self._version = socket.create_server(("127.0.0.1", self.port)), running(self._host)
            self._listener.settimeout(0.1)
        with contextlib.suppress(socket.timeout):
            client = self._listener.accept()[0]
            self._clients.add(client)
            threading.Thread(target=self._answer, args=(client,), daemon=True).start()

    def stop(self):
        if self._listener:
            self._listener.close()
            self._listener = None
        for client in list(self._clients):
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def _answer(self, client):
        with contextlib.suppress(OSError), client:
            if b"/health" not in client.recv(4096):
                time.sleep(_WORK)
            status = "500 Broken" if self._version == self.bad else "200 OK"
            head = f"HTTP/1.0 {status}\r\nContent-Length: {len(self._version)}\r\n\r\n"
            client.sendall((head + self._version).encode())
        self._clients.discard(client)


class Balancer(Daemons):
    """`answers` counts the versions that have answered, and `lost` all other ends of a request."""

    def __init__(self, directory, hosts):
        super().__init__(directory)
        self.applications = {name: Application(host) for name, host in hosts.items()}
        self.socket, self._port = self.directory / "admin.sock", free_port()
        self._results = []

    def start(self):
        configuration = _CONFIGURATION.format(socket=self.socket, port=self._port)
        for name, application in self.applications.items():
            self.callback(application.stop)
            self.repeat(application.step, 0.02)
            self.wait_until(lambda port=application.port: _get(port) == (200, "1"))
            configuration += f"  server {name} 127.0.0.1:{application.port} check inter 1s fall 1 rise 1\n"
        (self.directory / "haproxy.cfg").write_text(configuration)
        self.spawn("haproxy", "-db", "-f", self.directory / "haproxy.cfg")
        self.wait_until(lambda: _get(self._port) == (200, "1"))
        for _ in range(CLIENTS):
            self.repeat(self._ask, 0.01)

    def _ask(self):
        try:
            self._results.append(_get(self._port))
        except (OSError, http.client.HTTPException) as error:
            self._results.append((type(error).__name__, ""))

    @property
    def answers(self):
        return Counter(body for status, body in self._results if status == 200)

    @property
    def lost(self):
        return Counter(status for status, body in self._results if status != 200)


def _get(port):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", "/")
        response = connection.getresponse()
        return response.status, response.read().decode()
