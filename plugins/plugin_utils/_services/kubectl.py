"""Runs kubectl on the controller."""

from __future__ import annotations

import contextlib
import json
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any

from ...module_utils._errors import ErrorCode, FleetError
from .settings import Cluster

_TIMEOUT = 60
_USER = "imagefleet-token"
_LONGEST_MESSAGE = 1000


class KubectlError(FleetError):
    def __init__(self, message: str) -> None:
        super().__init__(ErrorCode.HOOK_FAILED, message)

    @property
    def is_denial(self) -> bool:
        """The API server has answered that the account may not do this, or that there is no such thing."""
        return bool(re.search(r"is forbidden|\((Forbidden|NotFound|Unauthorized)\)|must be logged in", self.message))


def get(cluster: Cluster, *arguments: str) -> Any:
    try:
        return json.loads(run(cluster, "get", *arguments, "--output=json"))
    except ValueError:
        raise KubectlError(f"{cluster.kubectl} get {arguments[0]} did not print JSON") from None


def run(cluster: Cluster, *arguments: str, patience: int = 0) -> str:
    """`patience` is how long the command itself is meant to wait."""
    options = {"context": cluster.context, "server": cluster.server, "certificate-authority": cluster.ca_path}
    flags = [f"--{name}={value}" for name, value in {**options, "user": cluster.token and _USER}.items() if value]
    try:
        with _environment(cluster) as environment:
            # With --request-timeout, kubectl would no longer find the service account of a pod that it runs in.
            process = subprocess.run(
                [cluster.kubectl, *arguments, *flags],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                env=environment,
                timeout=patience + _TIMEOUT,
                check=False,
            )
    except subprocess.TimeoutExpired:
        raise KubectlError(f"kubectl {arguments[0]} had not ended after {patience + _TIMEOUT} seconds") from None
    except OSError as error:
        hint = "Install kubectl on the controller, or give its path as kubectl in rollout_kubernetes."
        raise FleetError(ErrorCode.MISSING_PROGRAM, f"{cluster.kubectl}: {error.strerror}", hint=hint) from None
    if process.returncode:
        raise KubectlError(_last_words(process.stderr) or f"kubectl {arguments[0]} exited {process.returncode}")
    return process.stdout


def _last_words(errors: str) -> str:
    """A drain repeats its errors below a heading, after many lines about its tries."""
    lines = errors.strip().splitlines()
    summary = next((line for line in lines if line.startswith("error: unable to drain")), None)
    return (summary or "".join(lines[-1:])).removeprefix("error: ").rstrip(".")[:_LONGEST_MESSAGE]


@contextlib.contextmanager
def _environment(cluster: Cluster) -> Iterator[dict[str, str]]:
    """Every user can read a command line, so a token goes in a private kubeconfig, which kubectl merges in."""
    if not cluster.token:
        yield {**os.environ, **({"KUBECONFIG": cluster.kubeconfig} if cluster.kubeconfig else {})}
        return
    usual = "" if cluster.server else os.environ.get("KUBECONFIG") or os.path.expanduser("~/.kube/config")
    with tempfile.NamedTemporaryFile("w", prefix="imagefleet-kubeconfig-") as file:
        users = [{"name": _USER, "user": {"token": cluster.token}}]
        json.dump({"apiVersion": "v1", "kind": "Config", "users": users}, file)
        file.flush()
        yield {**os.environ, "KUBECONFIG": os.pathsep.join(filter(None, (file.name, cluster.kubeconfig or usual)))}
