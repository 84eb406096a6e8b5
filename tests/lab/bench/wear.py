"""What small writes and long use cost the SSD, with the default settings."""
import argparse
import json
import random
import time
from pathlib import Path
from typing import Iterator

from tests.lab.bench.arguments import benchmark_parser
from tests.lab.bench.groups import Row, run_groups
from tests.lab.bench.heat import MAP_RAM_SHARE
from tests.lab.rig.build import BUILD, GIB, KIB, MIB, run
from tests.lab.rig.disks import new_cache
from tests.lab.rig.images import sparse_image
from tests.lab.rig.nbdkit import parameters
from tests.lab.rig.server import Server

WRITES = 20_000
HDD_SIZE = 64 * GIB
SEALING_SECONDS = 1.5  # by then the last commit is sealed and mirrored
CHURNED_SSD = 64 * MIB


def write_and_read(cache: Server, length: int, goal: str) -> Iterator[Row]:
    """The writes are never flushed, but the commits that follow them unasked are counted."""
    chance = random.Random(1)
    offsets = chance.sample(range(0, HDD_SIZE, length), WRITES)
    client, data, total = cache.connect(), chance.randbytes(length), WRITES * length
    fresh = cache.status()
    for offset in offsets:
        client.pwrite(data, offset)
    time.sleep(SEALING_SECONDS)
    written = cache.status()
    yield (f"  SSD bytes written for each byte, with {written['map_entries']:,} entries cached",
           f"{(written['ssd_write_bytes'] - fresh['ssd_write_bytes']) / total:.2f}", goal)
    chance.shuffle(offsets)
    if any(client.pread(length, offset) != data for offset in offsets):
        raise SystemExit("a read gave other data than was written: please report this")
    read = cache.status()
    yield ("  SSD bytes read for each byte, in reading them back",
           f"{(read['ssd_read_bytes'] - written['ssd_read_bytes']) / total:.2f}",
           goal if length == 4 * KIB else "")
    yield ("  Bytes read from the HDD, all the while",
           f"{read['hdd_read_bytes'] - fresh['hdd_read_bytes']}", "0")


def small_writes(folder: Path, args: argparse.Namespace, length: int, goal: str) -> Iterator[Row]:
    yield (f"{WRITES:,} scattered writes of {length} bytes, on a 4 GiB SSD with --map-ram 2M",
           "", "")
    ssd, hdd = sparse_image(folder / "ssd", 4 * GIB), sparse_image(folder / "hdd", HDD_SIZE)
    with new_cache(ssd, hdd, dict(args.settings), "--map-ram", "2M") as cache:
        yield from write_and_read(cache, length, goal)


def scattered(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    return small_writes(folder, args, 4 * KIB, "<= 1.3")


def sectors(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    return small_writes(folder, args, 512, "<= 1.5")


def churn(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    """The range of the tenths between the two shows how much of a difference is chance."""
    for map_ram in 0, round(CHURNED_SSD * MAP_RAM_SHARE):
        yield (f"Churning a {CHURNED_SSD // MIB} MiB SSD for 20 times its size, with "
               + (f"--map-ram {map_ram // KIB}K" if map_ram else "the default map"), "", "")
        output = run(BUILD / "tests/lab/bench/churn", CHURNED_SSD, map_ram,
                     *parameters(dict(args.settings))).stdout
        second, *between, last = [json.loads(line) for line in output.splitlines()][1:]
        for key, what in (("seconds", "Time on the modelled disks"), ("cpu_seconds", "CPU time"),
                          ("flash_bytes", "Flash writes")):
            *others, figure = (tenth[key] / tenth["bytes"] / (second[key] / second["bytes"])
                               for tenth in (*between, last))
            yield (f"  {what}, last tenth against second; those between "
                   f"{min(others):.2f}-{max(others):.2f}", f"{figure:.2f}", "<= 1")
        yield ("  Flash bytes for each byte read or written, in the last tenth",
               f"{last['flash_bytes'] / last['bytes']:.2f}", "")


if __name__ == "__main__":
    run_groups(benchmark_parser(__doc__),
               "SSD bytes include the metadata. The churning is in virtual time.",
               scattered, sectors, churn)
