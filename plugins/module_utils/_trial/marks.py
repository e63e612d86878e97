"""The steps that write the host's record and nothing else."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._system.inhibitors import shutdown_inhibitors
from .._system.machine import Machine
from .ledger import Ledger, files_for
from .protocol import Action, Reply, Request


def mark(ledger: Ledger, action: Action) -> Reply:
    if action is Action.NOTE:
        return ledger.note()
    return ledger.change({Action.CLAIM: ledger.claim, Action.CLOSE: ledger.close}[action])


def mark_host(machine: Machine, params: Mapping[str, Any]) -> Reply:
    request, root = Request.from_params(params["request"]), machine.root
    files = files_for(machine, params.get("component"), request, request.esp)
    return mark(Ledger(files, request, lambda: shutdown_inhibitors(root)), request.action)
