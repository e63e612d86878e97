"""Feeds each parser damaged input under a cap on memory. It must answer in time, with a value or a FleetError."""

import argparse
import multiprocessing
import os
import random
import resource
import signal
import sys
import time
import traceback
from pathlib import Path

from ansible_collections.imagefleet.linux.plugins.module_utils._errors import FleetError
from fuzz.targets import TARGETS

MEMORY = 512 << 20
HANG_SECONDS = 5
LARGEST_INPUT = 1 << 20
_LARGEST_KEPT, _MOST_KEPT = 1 << 14, 300
_EDGES = [bytes([fill]) * size for fill in (0, 0x7F, 0x80, 0xFF) for size in (1, 2, 4, 8)]
_TEXT = [*(bytes([one]) for one in b"\n\r\t \\\"'#,=/0"), b"9" * 30, b"\xff\xfe", "\u00a0\u00b2\u2028".encode()]


class Hang(Exception):
    pass


def mutated(data, target, others, chance):
    data = bytearray(data)
    for _ in range(chance.choice((1, 1, 2, 3, 8))):
        start = chance.randrange(len(data) + 1)
        end = min(len(data), start + chance.choice((1, 2, 8, 64, 512)))
        word, other = chance.choice(chance.choice((_EDGES, _TEXT, target.words or _EDGES))), chance.choice(others)
        place = chance.randrange(len(other) + 1)
        start, end, new = chance.choice(
            (
                (start, start + 1, chance.randbytes(1)),
                (start, start + len(word), word),
                (start, start + len(word), word),
                (start, start, word),
                (start, end, b""),
                (start, end, other[place : place + end - start]),
            )
        )
        # Only a long input shows a cost that grows faster than its size.
        if chance.random() < 0.002:
            new = new or data[start:end]
            new *= chance.randrange(LARGEST_INPUT // max(len(new), 1))
        data[start:end] = new
    return target.repair(data[: chance.randrange(len(data) + 1) if chance.random() < 0.02 else LARGEST_INPUT])


def outcome(target, data):
    """The line that refused the input, or None. Any other exception is a finding."""
    signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)
    try:
        target.parse(data)
    except FleetError as error:
        frame, line = list(traceback.walk_tb(error.__traceback__))[-1]
        return frame.f_code.co_filename, line
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return None


def fuzz(name, seconds, seed, findings):
    """Returns whether all went well. An input goes on to be damaged further if it was accepted, or refused anew."""

    def hang(*_):
        raise Hang(f"no answer after {HANG_SECONDS} s of CPU")

    signal.signal(signal.SIGPROF, hang)
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    target, chance = TARGETS[name], random.Random(seed)
    seeds, kept, refusals = target.seeds(), [], set()
    assert not any(outcome(target, one) for one in seeds), f"{name} refuses a sound input"
    count = accepted = 0
    start = time.process_time()
    while time.process_time() - start < seconds:
        data = bytes(mutated(chance.choice(chance.choice((seeds, kept or seeds))), target, seeds, chance))
        try:
            refusal = outcome(target, data)
        except Exception:
            findings.mkdir(parents=True, exist_ok=True)
            (findings / name).write_bytes(data)
            print(f"{name}: FAILED on {findings / name}\n{traceback.format_exc(limit=-4)[-2000:]}", flush=True)
            return False
        count, accepted = count + 1, accepted + (not refusal)
        if refusal not in refusals and len(data) <= _LARGEST_KEPT:
            kept.insert(chance.randrange(len(kept) + 1), data)
            del kept[_MOST_KEPT:]
        refusals |= {refusal} - {None}
    print(f"{name}: {count} inputs in {seconds} s, {accepted} accepted, {len(refusals)} kinds of refusal", flush=True)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seconds", type=float, default=600, help="of CPU, for each parser")
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    parser.add_argument("--jobs", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--findings", type=Path, default=Path(".build/fuzz"), help="where a failing input is saved")
    options = parser.parse_args()
    print(f"seed {options.seed}", flush=True)
    with multiprocessing.Pool(options.jobs, maxtasksperchild=1) as pool:
        jobs = [(name, options.seconds, options.seed, options.findings) for name in options.only]
        sys.exit(not all(pool.starmap(fuzz, jobs, chunksize=1)))


if __name__ == "__main__":
    main()
