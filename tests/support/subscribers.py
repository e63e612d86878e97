"""Stand-ins for the services that systemd-sysupdate tells of an update, and for the policy of systemd-pcrlock."""

import json
import os
import socketserver
import threading

NOTIFY = "/run/systemd/sysupdate/notify"
POLICY = "/var/lib/systemd/pcrlock.json"
RENEWAL = "io.systemd.PCRLock"
FAILURE = b'{"error": "io.systemd.System", "parameters": {"errno": 5}}\0'


class Subscriber(socketserver.UnixStreamServer):
    """Keeps each call, runs `effect`, and sends `reply`."""

    def __init__(self, directory, name):
        self.calls, self.reply, self.effect = [], b"{}\0", lambda: None
        directory.mkdir(parents=True, exist_ok=True)
        # The whole path is too long for an address.
        descriptor = os.open(directory, os.O_PATH)
        super().__init__(f"/proc/self/fd/{descriptor}/{name}", None)
        os.close(descriptor)
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def finish_request(self, request, client_address):
        message = b""
        while not message.endswith(b"\0") and (data := request.recv(4096)):
            message += data
        self.calls.append(json.loads(message[:-1]))
        self.effect()
        request.sendall(self.reply)

    def close(self):
        self.shutdown()
        self.server_close()


def seal(host, kernels, pcr=4):
    values = [{"pcr": 7, "values": ["07" * 32]}, {"pcr": pcr, "values": [digit * 64 for digit in kernels]}]
    host.write(POLICY, json.dumps({"pcrBank": "sha256", "pcrValues": values, "nvIndex": 25165824}))
