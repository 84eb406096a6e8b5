"""A 4 TB SSD over a 16 TB HDD, as sparse files, through the plugin with its default settings."""
import argparse
import time
from pathlib import Path
from statistics import median
from typing import Iterator

from tests.lab.bench.arguments import benchmark_parser
from tests.lab.bench.groups import Row, run_groups
from tests.lab.bench.scale import fill_map, seconds_to_read, seconds_to_start
from tests.lab.bench.usage import cpu_seconds, resident_bytes
from tests.lab.rig.build import GIB
from tests.lab.rig.disks import new_cache
from tests.lab.rig.fio import fio
from tests.lab.rig.images import sparse_image
from tests.lab.rig.server import Server

TB, TIB = 10 ** 12, 1024 * GIB
UNCACHED = 10 * TIB  # nothing is cached from here on
LONGEST_TRIM = 2 * GIB  # NBD's lengths have 32 bits


def disks(folder: Path) -> tuple[Path, Path]:
    try:
        return sparse_image(folder / "ssd", 4 * TB), sparse_image(folder / "hdd", 16 * TB)
    except OSError as error:
        raise SystemExit(f"cannot make a sparse file of 16 TB in {folder}: {error.strerror}; "
                         "give BUILD= a folder on ext4 or XFS") from None


def trim(cache: Server) -> Row:
    client = cache.connect()
    began, cpu = time.monotonic(), cpu_seconds(cache)
    for offset in range(UNCACHED, UNCACHED + TIB, LONGEST_TRIM):
        client.trim(LONGEST_TRIM, offset)
    return (f"Seconds to trim an uncached TiB beside them; CPU {cpu_seconds(cache) - cpu:.2f}",
            f"{time.monotonic() - began:.2f}", "<= 1")


def new(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    ssd, hdd = disks(folder)
    began = time.monotonic()
    with new_cache(ssd, hdd, dict(args.settings)) as cache:
        yield "Seconds to format and start", f"{time.monotonic() - began:.2f}", "<= 3"
        fio(cache.uri, rw="randwrite", bs="4k", iodepth=8, size=UNCACHED, number_ios=20_000,
            norandommap=1, random_generator="tausworthe64", end_fsync=1)
        seconds = median(seconds_to_start(cache) for _ in range(args.rounds))
        cpu, status = cpu_seconds(cache), cache.status()
        yield (f"Seconds to start {status['map_entries']:,} entries after a crash; CPU {cpu:.2f}",
               f"{seconds:.2f}", "<= 2")
        yield trim(cache)
        yield "GiB of RAM at the peak", f"{resident_bytes(cache, peak=True) / GIB:.2f}", "<= 2.3"
        yield (f"GiB of RAM that status gives as the most, for {status['map_capacity']:,} entries",
               f"{status['memory_bytes'] / GIB:.2f}", "<= 2.3")


def full(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    """This writes over 4 GB of journal. No eviction has made ghosts yet."""
    ssd, hdd = disks(folder)
    entries, metadata = fill_map(ssd, hdd)
    reading = seconds_to_read(ssd, metadata)
    began = time.monotonic()
    with Server((), None, ssd=ssd, hdd=hdd, **dict(args.settings)) as cache:
        seconds = time.monotonic() - began
        yield (f"Seconds to start {entries:,} entries; CPU {cpu_seconds(cache):.2f}, "
               f"metadata read {reading:.2f}", f"{seconds:.2f}",
               f"<= {reading + 0.05 * entries / 1e6:.2f}")
        yield trim(cache)
        yield "GiB of RAM at the peak", f"{resident_bytes(cache, peak=True) / GIB:.2f}", "<= 2.3"


if __name__ == "__main__":
    run_groups(benchmark_parser(__doc__, rounds=3),
               "A 4 TB SSD over a 16 TB HDD, as sparse files: new, and then with a full map.",
               new, full)
