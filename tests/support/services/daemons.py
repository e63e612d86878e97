"""Starts programs and threads for as long as a `with` block lasts."""

import contextlib
import subprocess
import threading
import time
from pathlib import Path

from support.tools import BUILD, require

SERVICES = BUILD / "services"


class Daemons(contextlib.ExitStack):
    """Subclasses have `start`. What it has started is stopped again, also if it fails half-way."""

    def __init__(self, directory=None):
        super().__init__()
        self.directory, self._processes, self._errors = directory and Path(directory), {}, []

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def spawn(self, program, *arguments):
        require(program)
        with open(self.directory / f"{program}.log", "w") as log:
            process = subprocess.Popen(
                [program, *map(str, arguments)], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self._processes[program] = process
        self.callback(process.wait)
        self.callback(process.kill)

    def stop(self, program):
        process = self._processes.pop(program)
        process.terminate()
        process.wait()

    def serve(self, server):
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        self.callback(server.server_close)
        self.callback(server.shutdown)
        return server.server_address[1]

    def repeat(self, work, interval):
        done = threading.Event()

        def loop():
            try:
                while not done.wait(interval):
                    work()
            except Exception as error:
                self._errors.append(error)
                raise

        thread = threading.Thread(target=loop, daemon=True)
        thread.start()
        self.callback(thread.join)
        self.callback(done.set)

    def wait_until(self, condition, timeout=400):
        deadline = time.time() + timeout
        while True:
            with contextlib.suppress(OSError):
                if result := condition():
                    return result
            for program, process in self._processes.items():
                assert process.poll() is None, (self.directory / f"{program}.log").read_text()[-3000:]
            assert not self._errors and time.time() < deadline, self._errors or f"see the logs in {self.directory}"
            time.sleep(0.5)
