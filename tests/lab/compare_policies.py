"""Checks our miss ratios against libCacheSim's, and prints the tables of docs/admin/policies.md."""
import argparse
import json
import sys
from pathlib import Path
from typing import Any, Iterable

from tests.lab.rig.build import hybridctl

TOLERANCES = {"fifo": 0.0002, "lru": 0.0002, "clock": 0.0002, "lfu": 0.0002,
              "arc": 0.005, "s3fifo": 0.005, "opt": 0.0002}

# Miss ratios from libCacheSim (commit aa0fc409) by trace and 4 KiB blocks, in the order above.
REFERENCE = {
    ("arc-oltp", 9000): (0.4376, 0.4027, 0.3992, 0.6683, 0.3952, 0.3834, 0.2762),
    ("arc-oltp", 37000): (0.3081, 0.2810, 0.2796, 0.4076, 0.2759, 0.2745, 0.2090),
    ("arc-p3", 5000): (0.8497, 0.8506, 0.8458, 0.8090, 0.7578, 0.7164, 0.5709),
    ("arc-p3", 20000): (0.4885, 0.4349, 0.4268, 0.4635, 0.4044, 0.4095, 0.2597),
    ("arc-p6", 5000): (0.8260, 0.8275, 0.8201, 0.8326, 0.7082, 0.6390, 0.4989),
    ("arc-p6", 20000): (0.2402, 0.1650, 0.1685, 0.6007, 0.1594, 0.1511, 0.0910),
    ("cloudphysics", 13000): (0.8875, 0.8873, 0.8872, 0.8837, 0.8565, 0.8664, 0.7743),
    ("cloudphysics", 53000): (0.8151, 0.8169, 0.8051, 0.7477, 0.7865, 0.7317, 0.5503),
    ("flashsim", 4000): (0.2500, 0.2496, 0.2500, 0.6774, 0.2501, 0.2516, 0.2262),
    ("flashsim", 16000): (0.2344, 0.2341, 0.2343, 0.5468, 0.2330, 0.2343, 0.2032),
}
TRACES = list(dict.fromkeys(trace for trace, _ in REFERENCE))
POLICIES = ("auto fifo lru mru random lfu mfu clock clean-clock arc s3fifo crfp glru larc gcrfp "
            "hzt opt").split()
IN_THE_PAPER = ["gcrfp", "glru", "lfu", "lru"]

# By trace, blocks and policy.
Runs = dict[tuple[str, int, str], dict[str, Any]]


def sizes_of(trace: str) -> list[int]:
    return [blocks for name, blocks in REFERENCE if name == trace]


def simulate(paths: dict[str, Path]) -> Runs:
    runs: Runs = {}
    for trace, path in paths.items():
        result = hybridctl("sim", path, "--json", "--mode", "writeback",
                           "--policy", ",".join(POLICIES),
                           "--blocks", ",".join(map(str, sizes_of(trace))))
        runs |= {(trace, run["blocks"], run["policy"]): run for run in json.loads(result.stdout)}
    return runs


def print_table(title: str, rows: Iterable[tuple[str, list[str]]]) -> None:
    print(f"| {title} | {' | '.join(TRACES)} |\n|---|{'--:|' * len(TRACES)}")
    for policy, cells in rows:
        print(f"| `{policy}` | {' | '.join(cells)} |")
    print()


def print_tables(runs: Runs) -> None:
    def cells(policy: str, field: str, base: tuple[str, str], style: str) -> list[str]:
        base_policy, base_field = base
        return [" / ".join(format(runs[trace, blocks, policy][field]
                                  / runs[trace, blocks, base_policy][base_field], style)
                           for blocks in sizes_of(trace)) for trace in TRACES]

    print_table("Hit rate", ((policy, cells(policy, "hits", (policy, "accesses"), ".1%"))
                             for policy in POLICIES))
    for title, field in ("Hits", "hits"), ("SSD writes", "ssd_writes"):
        print_table(title, ((policy, cells(policy, field, ("larc", field), ".2f"))
                            for policy in IN_THE_PAPER))


def matches_reference(runs: Runs) -> bool:
    matches = True
    for column, (policy, tolerance) in enumerate(TOLERANCES.items()):
        errors = {}
        for (trace, blocks), ratios in REFERENCE.items():
            run = runs[trace, blocks, policy]
            errors[f"{trace} at {blocks}"] = abs(run["misses"] / run["accesses"] - ratios[column])
        worst = max(errors, key=errors.__getitem__)
        is_close = errors[worst] <= tolerance
        print(f"{policy:7} within {errors[worst]:.5f} of libCacheSim, allowed {tolerance}: "
              + ("ok" if is_close else f"FAILED on {worst}"))
        matches &= is_close
    return matches


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.spc.xz for " + ", ".join(TRACES))
    folder = parser.parse_args().folder.expanduser()
    paths = {trace: folder / f"{trace}.spc.xz" for trace in TRACES}
    if missing := [path.name for path in paths.values() if not path.is_file()]:
        parser.error(f"{folder} lacks {', '.join(missing)}; see docs/admin/policies.md")
    runs = simulate(paths)
    print_tables(runs)
    return 0 if matches_reference(runs) else 1


if __name__ == "__main__":
    sys.exit(main())
