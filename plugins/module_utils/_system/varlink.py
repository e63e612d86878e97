"""One call of a Varlink method."""

from __future__ import annotations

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


def _exchange(path: str, message: bytes, timeout: float) -> bytes:
    # An address holds only 107 bytes of a path.
    descriptor = os.open(path, os.O_PATH)
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout)
            connection.connect(f"/proc/self/fd/{descriptor}")
            connection.sendall(message + b"\0")
            reply = b""
            while b"\0" not in reply and len(reply) < _MAX_REPLY_SIZE and (data := connection.recv(1 << 16)):
                reply += data
            return reply.partition(b"\0")[0]
    finally:
        os.close(descriptor)
