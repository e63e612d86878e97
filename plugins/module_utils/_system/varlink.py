"""One call of a Varlink method."""

from __future__ import annotations

import errno
import json
import os
import socket
from collections.abc import Mapping

_MAX_REPLY_SIZE = 1 << 20


def call(path: str, method: str, parameters: Mapping[str, object], *, timeout: float) -> str | None:
    """Returns what went wrong, or None."""
    try:
        reply = json.loads(_exchange(path, json.dumps({"method": method, "parameters": parameters}).encode(), timeout))
    except socket.timeout:
        return f"no answer within {timeout:g} seconds"
    except OSError as error:
        return error.strerror or str(error)
    except (ValueError, RecursionError):
        reply = None
    if not isinstance(reply, dict):
        return "no answer in Varlink"
    return f"{reply['error']} {json.dumps(reply.get('parameters') or {})}"[:500] if "error" in reply else None


def is_bound(path: str) -> bool:
    """Whether a process holds a socket at `path`. The file outlasts it, as those of the initrd do."""
    # A stream socket turns a datagram one away with an error of its own, and no service is started for that.
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        try:
            _connect(probe, path)
        except OSError as error:
            return error.errno not in (errno.ECONNREFUSED, errno.ENOENT)
    return True


def _exchange(path: str, message: bytes, timeout: float) -> bytes:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(timeout)
        _connect(connection, path)
        connection.sendall(message + b"\0")
        reply = b""
        while b"\0" not in reply and len(reply) < _MAX_REPLY_SIZE and (data := connection.recv(1 << 16)):
            reply += data
        return reply.partition(b"\0")[0]


def _connect(connection: socket.socket, path: str) -> None:
    # An address holds only 107 bytes of a path.
    descriptor = os.open(path, os.O_PATH)
    try:
        connection.connect(f"/proc/self/fd/{descriptor}")
    finally:
        os.close(descriptor)
