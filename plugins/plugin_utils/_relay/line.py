"""The controller's end of a module's line. Each command hands over an answer and brings back the next request."""

from __future__ import annotations

import contextlib
import functools
import json
import secrets
import shlex
import time
from concurrent.futures import wait

from ansible.errors import AnsibleConnectionFailure, AnsibleError

from ...module_utils._system.relay_line import ANSWER_PIPE, FOLDER_PREFIX, HEARTBEAT, REQUEST_PIPE
from .._ansible import Ansible
from .copies import in_background
from .server import SMALLEST_PIECE, Answer, Server

_FIRST_PIECE = 256 << 10
# A piece is held in memory at both ends. One that cannot be piped also lies in Ansible's folder on the host.
_LARGEST_PIPED, _LARGEST_UPLOADED = 16 << 20, 4 << 20
_GRACE_SECONDS = 2
# A module cannot open it, and says so if it has anything to download.
_NO_FOLDER = "/dev/null/none"

_IS_PIPED = '[ ! -t 0 ] && [ "$(cat)" = piped ] || exit 1'
_OPEN = f"""for d in /run/$name /tmp/$name ~/$name; do
  mkdir -m 700 "$d" 2>/dev/null || continue
  mkfifo "$d/{REQUEST_PIPE}" "$d/{ANSWER_PIPE}" && printf %s "$d" && exit
  rm -rf "$d"
done
exit 1"""
# To open a pipe frees whoever waits at it.
_CLOSE = f'[ ! -d "$d" ] || rm -rf "$d" 3<>"$d/{REQUEST_PIPE}" 4<>"$d/{ANSWER_PIPE}"'
_LISTEN = f"""trap 'rm -rf "$d"; exit' HUP
r=$(head -n 1 "$d/{REQUEST_PIPE}" 2>/dev/null)
[ -n "$r" ] || rm -rf "$d"
printf %s "$r\""""


class Line:
    """While it is entered, a thread serves the module that is given `folder`."""

    def __init__(self, ansible: Ansible, server: Server) -> None:
        self._ansible, self._beside, self._server = ansible, ansible.for_another_thread(), server
        self._piece_size, self._is_piped, self._has_ended = _FIRST_PIECE, False, False
        self.folder, self.problem = _NO_FOLDER, ""

    def __enter__(self) -> Line:
        self._open()
        self._serving = in_background(self._serve)
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        self._has_ended = True
        # A module that has started closes the line itself.
        if not wait([self._serving], _GRACE_SECONDS).done and kind is not AnsibleConnectionFailure:
            self._close(self._ansible)
        self._server.close()

    def _open(self) -> None:
        """Whether input reaches a command unharmed shows only by trying, as sudo may insist on a terminal."""
        script = f"name={FOLDER_PREFIX}{secrets.token_hex(16)}\n{_OPEN}"
        result = self._ansible.run_command(f"{_IS_PIPED}\n{script}", b"piped") if self._ansible.may_pipe else None
        self._is_piped = bool(result and not result.status)
        if not (result and self._is_piped):
            result = self._ansible.run_command(script)
        self.folder = _NO_FOLDER if result.status else result.stdout.decode(errors="surrogateescape")

    def _serve(self) -> None:
        try:
            request = self._run(_LISTEN)
            while request and not self._has_ended:
                request = self._answer(request)
        except Exception as error:
            self.problem = " ".join(str(error).split()) or type(error).__name__
            self._close(self._beside)

    def _answer(self, request: bytes) -> bytes:
        """Returns the next request."""
        answering = in_background(functools.partial(self._server.answer, request, self._piece_size))
        while not (wait([answering], HEARTBEAT).done or self._has_ended):
            self._run(f'echo >"$d/{ANSWER_PIPE}"')
        return b"" if self._has_ended else self._send(answering.result())

    def _send(self, answer: Answer) -> bytes:
        """Pieces grow until one takes some seconds. A host hears nothing while one is uploaded."""
        head, started = f"printf '%s\\n' {shlex.quote(json.dumps(answer.head))}", time.monotonic()
        request = self._run(f'({head}{"; cat" if answer.body else ""}) >"$d/{ANSWER_PIPE}"\n{_LISTEN}', answer.body)
        seconds = time.monotonic() - started
        if seconds > 2 * HEARTBEAT:
            self._piece_size = max(SMALLEST_PIECE, self._piece_size // 2)
        elif len(answer.body) >= self._piece_size and seconds < HEARTBEAT:
            largest = _LARGEST_PIPED if self._is_piped else _LARGEST_UPLOADED
            self._piece_size = min(largest, self._piece_size * (8 if seconds < HEARTBEAT / 5 else 2))
        return request

    def _run(self, script: str, stdin: bytes = b"") -> bytes:
        run = self._beside.run_script if stdin and not self._is_piped else self._beside.run_command
        result = run(f"d={shlex.quote(self.folder)}\n{script}", stdin or None)
        if result.status:
            raise AnsibleError(result.stderr or f"a command exited {result.status}")
        return result.stdout

    def _close(self, ansible: Ansible) -> None:
        with contextlib.suppress(AnsibleError):
            ansible.run_command(f"d={shlex.quote(self.folder)}\n{_CLOSE}")
