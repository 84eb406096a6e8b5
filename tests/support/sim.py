"""Runs `hybridctl sim`. A trace is text or bytes for standard input, a path, or None."""
import json
import subprocess
from pathlib import Path

from tests.lab.rig.build import HYBRIDCTL


def sim(trace, *flags, status=0, **options):
    if isinstance(trace, str):
        trace = trace.encode()
    source = [] if trace is None else [trace] if isinstance(trace, Path) else ["-"]
    result = subprocess.run([HYBRIDCTL, "sim", *source, *map(str, flags)], capture_output=True,
                            input=trace if isinstance(trace, bytes) else b"", **options)
    result.stdout = result.stdout.decode(errors="replace")
    result.stderr = result.stderr.decode(errors="replace")
    assert result.returncode == status, result.stderr
    return result


def runs(trace, *flags):
    return json.loads(sim(trace, "--json", *flags).stdout)


def one_run(trace, *flags, policy="lru", blocks=100):
    (run,) = runs(trace, "--policy", policy, "--blocks", blocks, *flags)
    return run


def by_policy(trace, *flags):
    return {run["policy"]: run for run in runs(trace, *flags)}


def refusal(trace, *flags, status=1, **options):
    """The one line of a failure, which must come with no results."""
    result = sim(trace, "--json", *flags, status=status, **options)
    assert result.stdout == ""
    (line,) = result.stderr.splitlines()
    return line


def block_list(blocks):
    return "".join(f"{block}\n" for block in blocks)


def accesses(text):
    """"r0 w7" is a read of block 0 and a write of block 7."""
    return "op,block\n" + "".join(f"{word[0]},{word[1:]}\n" for word in text.split())
