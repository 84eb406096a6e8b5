"""How fast `hybridctl sim` runs lru, and how its time and memory grow with a trace's length."""
import argparse
import json
import random
import resource
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.lab.rig.build import hybridctl

GOAL_RATE = 10e6
GOAL_GROWTH = 12
ROUNDS = 3
COMPRESSED = (".gz", ".bz2", ".xz", ".zst")


class Timing(NamedTuple):
    seconds: float
    accesses: int


def generate(path: Path) -> None:
    """Requests of 4 to 32 KiB over 1 GiB, skewed towards the start of the disk."""
    chance = random.Random(1)
    with path.open("w") as out:
        for number in range(500_000):
            sector = 8 * int((1 << 18) * chance.random() ** 3)
            size = 4096 * chance.choice((1, 1, 2, 4, 8))
            out.write(f"0,{sector},{size},{chance.choice('rrw')},{number / 1000:.6f}\n")


def repeat(trace: Path, copy: Path, times: int) -> None:
    """Each of the compressed formats allows streams to be joined."""
    data = trace.read_bytes()
    if trace.suffix not in COMPRESSED:
        data += b"\n"
    with copy.open("wb") as out:
        for _ in range(times):
            out.write(data)


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(trace: Path, sizes: str) -> Timing:
    """The least CPU time of several rounds, over all threads, so that a rate is per core."""
    timings = []
    for _ in range(ROUNDS):
        start = cpu_seconds()
        output = hybridctl("sim", trace, "--policy", "lru", "--size", sizes, "--json").stdout
        seconds = cpu_seconds() - start
        timings.append(Timing(seconds, sum(run["accesses"] for run in json.loads(output))))
    return min(timings)


def show(label: str, value: str, goal: str, is_met: bool) -> None:
    print(f"  {label:<44}{value:>26}   goal {goal}: {'met' if is_met else 'MISSED'}")


def show_rate(label: str, timing: Timing) -> None:
    rate = timing.accesses / timing.seconds
    show(label, f"{rate / 1e6:.1f} million accesses/s", f"{GOAL_RATE / 1e6:.0f}", rate >= GOAL_RATE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", nargs="?", type=Path, help="default: a generated SPC trace")
    given = parser.parse_args().trace
    if given and not given.is_file():
        parser.error(f"{given} is not a file")
    with tempfile.TemporaryDirectory() as folder:
        trace = given or Path(folder, "generated.spc")
        if not given:
            generate(trace)
        longer = Path(folder, "longer")
        repeat(trace, longer, 10)
        once = measure(trace, "10%")
        sweep = measure(trace, ",".join(f"{percent}%" for percent in range(5, 101, 5)))
        tenfold = measure(longer, "10%")
    print(f"hybridctl sim, lru, per core, on {trace.name} ({once.accesses:,} accesses)")
    show_rate("twenty sizes, reading the trace included", sweep)
    show_rate("one size, reading the trace included", once)
    growth = tenfold.seconds / once.seconds
    show("ten times the length", f"{growth:.1f} times the time", f"at most {GOAL_GROWTH}",
         growth <= GOAL_GROWTH)


if __name__ == "__main__":
    main()
