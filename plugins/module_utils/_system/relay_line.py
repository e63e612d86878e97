"""A module's end of its line to the controller: two named pipes, which commands of the controller read and write.

A request is a line of JSON. So is the head of an answer, which `size` bytes follow. An empty line means "still there".
"""

from __future__ import annotations

import contextlib
import fcntl
import glob
import json
import os
import select
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .http.transport import DownloadError

FOLDER_PREFIX = "imagefleet-relay-"
REQUEST_PIPE, ANSWER_PIPE = "request", "answer"
# The controller gives a sign of life this often, in seconds.
HEARTBEAT = 10
# With this many, a request still fits into a pipe.
MOST_SPANS = 2000
LINE_IS_CUT = "the line to the controller is cut"

_TAKEN = "taken"
_READ_SIZE = 1 << 20
_F_SETPIPE_SZ = 1031
_STDOUT = 1


@contextlib.contextmanager
def open_line(folder: str) -> Iterator[RelayLine]:
    """A line that cannot be opened fails only when it is used, since the way back needs none."""
    line = RelayLine(folder)
    # Where the connection has a terminal, its loss would end the module before it has kept what has arrived.
    signal.signal(signal.SIGHUP, lambda number, frame: line.hang_up())
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            line.connect(stack)
            _remove_abandoned(os.path.dirname(folder))
        yield line


class RelayLine:
    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._requests = self._answers = -1
        self._unread = b""
        self._trouble = "the relay found no place for its pipes in /run, /tmp or the home directory"

    def connect(self, stack: contextlib.ExitStack) -> None:
        def hold(name: str, flags: int) -> int:
            descriptor = os.open(os.path.join(self._folder, name), flags)
            stack.callback(os.close, descriptor)
            return descriptor

        fcntl.flock(hold("", os.O_RDONLY), fcntl.LOCK_EX)
        # Open at both ends, a pipe outlasts each command. The last of those sees its end when the module is done.
        self._requests, self._answers = (hold(name, os.O_RDWR | os.O_NONBLOCK) for name in (REQUEST_PIPE, ANSWER_PIPE))
        stack.callback(shutil.rmtree, self._folder, ignore_errors=True)
        stack.callback(self.hang_up)
        self._trouble = ""
        os.mkfifo(os.path.join(self._folder, _TAKEN))
        fcntl.fcntl(self._answers, _F_SETPIPE_SZ, _READ_SIZE)

    def hang_up(self) -> None:
        self._trouble = self._trouble or LINE_IS_CUT

    def exchange(self, request: Mapping[str, object], timeout: float, take: Callable[[Any], None]) -> None:
        """Hands `take` the head of the answer, and then its bytes as they come. Raises DownloadError."""
        with self._lock:
            try:
                self._require_line()
                os.write(self._requests, json.dumps(request, separators=(",", ":")).encode() + b"\n")
                head = self._read_head(timeout)
                take(head)
                missing = head["size"]
                while missing:
                    data = self._unread or self._read(timeout)
                    data, self._unread = data[:missing], data[missing:]
                    missing -= len(data)
                    take(data)
                    if missing and len(data) < _READ_SIZE // 4:
                        # sshd hands over little at a time. A fuller pipe saves most of the work on each chunk.
                        time.sleep(0.001)
            except (OSError, ValueError):
                self.hang_up()
                self._require_line()

    def _read_head(self, timeout: float) -> dict[str, Any]:
        while b"\n" not in self._unread:
            self._unread = (self._unread + self._read(timeout)).lstrip(b"\n")
        line, dummy, self._unread = self._unread.partition(b"\n")
        return dict(json.loads(line))

    def _read(self, timeout: float) -> bytes:
        poll = select.poll()
        poll.register(self._answers, select.POLLIN)
        # The module's own output leads to the controller too, and sshd closes it with the connection.
        poll.register(_STDOUT, 0)
        deadline = time.monotonic() + timeout + 3 * HEARTBEAT
        while self._answers not in (ready := dict(poll.poll(500))):
            if ready or not os.path.exists(self._folder) or time.monotonic() > deadline:
                self.hang_up()
            self._require_line()
        return os.read(self._answers, _READ_SIZE)

    def _require_line(self) -> None:
        if self._trouble:
            raise DownloadError(self._trouble, is_transient=False, hint="Run again to go on from here.")


def _remove_abandoned(parent: str) -> None:
    """Those of modules that were killed."""
    for mark in glob.glob(os.path.join(glob.escape(parent), f"{FOLDER_PREFIX}*", _TAKEN)):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            descriptor = os.open(os.path.dirname(mark), os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(os.path.dirname(mark))
