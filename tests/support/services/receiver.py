"""The other end of a webhook."""

import json
import ssl
from http.server import BaseHTTPRequestHandler, HTTPServer

from support.services.daemons import Daemons

SECRET = "T0secret9"


class Receiver(Daemons):
    """It answers with `status`, and keeps the `messages` and their `headers`."""

    def __init__(self, certificates=None):
        super().__init__()
        self._certificates, self.messages, self.headers, self.status = certificates, [], [], 200

    def start(self):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                receiver.messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                receiver.headers.append(self.headers)
                self.send_response(receiver.status if self.path == f"/hooks/{SECRET}" else 404)
                self.send_header("Location", self.path)
                self.end_headers()

            def log_message(self, *_):
                pass

        server, scheme = HTTPServer(("127.0.0.1", 0), Handler), "http"
        if self._certificates:
            context, scheme = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), "https"
            context.load_cert_chain(self._certificates.server, f"{self._certificates.server}.key")
            server.socket = context.wrap_socket(server.socket, server_side=True)
        self.url = f"{scheme}://127.0.0.1:{self.serve(server)}/hooks/{SECRET}"

    @property
    def events(self):
        return [message["event"] for message in self.messages]
