"""Runs groups of measurements, and prints each figure beside its goal."""
import argparse
from pathlib import Path
from typing import Callable, Iterator

from tests.lab.rig.disks import scratch_folder

Row = tuple[str, str, str]  # what was measured, the figure, its goal
Group = Callable[[Path, argparse.Namespace], Iterator[Row]]


def run_groups(parser: argparse.ArgumentParser, heading: str, *groups: Group) -> None:
    by_name = {group.__name__: group for group in groups}
    parser.add_argument("--only", action="append", choices=by_name)
    args = parser.parse_args()
    print(f"{heading}\n{'':82}figure  goal", flush=True)
    for name in args.only or by_name:
        with scratch_folder() as folder:
            for what, figure, goal in by_name[name](folder, args):
                print(f"{what:82}{figure:>6}  {goal}".rstrip(), flush=True)
