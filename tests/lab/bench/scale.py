"""Large caches: their RAM, and their start after a crash."""
import argparse
import json
import mmap
import os
import shutil
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Iterator, NamedTuple

from tests.lab.bench.groups import Row
from tests.lab.bench.usage import cpu_seconds, resident_bytes
from tests.lab.rig.build import BUILD, GIB, MIB, hybridctl, run
from tests.lab.rig.disks import new_cache
from tests.lab.rig.fio import fio
from tests.lab.rig.images import sparse_image
from tests.lab.rig.layout import Layout
from tests.lab.rig.nbdkit import Nbdkit
from tests.lab.rig.server import Server

BLOCK = 4096
STEP = 512 * MIB


def ssd_size_for(blocks: int) -> int:
    """With room for the journal, and for the space that is never promised."""
    return round(blocks * 1.18) * BLOCK + 64 * MIB


def ram_when_full(folder: Path, args: argparse.Namespace, blocks: int,
                  hdd_size: int) -> tuple[int, int]:
    """Returns (resident bytes, cached blocks), after evictions and misses have made ghosts. The
    data is all zero, so it is punched out of the image as it arrives, and fits in /dev/shm."""
    in_ram = os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 4 * GIB
    with tempfile.TemporaryDirectory(dir="/dev/shm" if in_ram else folder) as home:
        ssd = sparse_image(Path(home, "ssd"), ssd_size_for(blocks))
        with new_cache(ssd, sparse_image(folder / "hdd", hdd_size), dict(args.settings)) as cache:
            data = Layout(ssd).data
            size = 2 * cache.status()["capacity_blocks"] * BLOCK
            for offset in range(0, size, STEP):
                cache.warm(min(STEP, size - offset), offset)
                run("fallocate", "--punch-hole", "-o", data.start, "-l", len(data), ssd)
            fio(cache.uri, rw="randread", bs="64k", iodepth=8, norandommap=1, io_size=blocks * 1024)
            return resident_bytes(cache), cache.status()["cached_blocks"]


def memory(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    hdd_size = 16 * args.blocks * BLOCK
    small, few = ram_when_full(folder, args, args.blocks // 4, hdd_size)
    large, many = ram_when_full(folder, args, args.blocks, hdd_size)
    yield (f"Resident bytes per further block: {small / MIB:.1f} MiB at {few:,}, "
           f"{large / MIB:.1f} MiB at {many:,}", f"{(large - small) / (many - few):.1f}", "<= 40")
    wide, _ = ram_when_full(folder, args, args.blocks // 4, 8192 * GIB)
    yield (f"Resident RAM over an HDD of 8 TiB, against one of {hdd_size / GIB:.0f} GiB",
           f"{wide / small:.2f}", "1")


def fill_map(ssd: Path, hdd: Path) -> tuple[int, range]:
    """Formats the SSD as a full cache of the HDD's first half, which must be blank. Returns the
    entries, and where one copy of the journal has them."""
    hybridctl("format", "--force", "--ssd", ssd, "--hdd", hdd)
    made = json.loads(run(BUILD / "tests/lab/bench/full_map", ssd).stdout)
    return made["entries"], range(made["start"], made["end"])


def seconds_to_read(path: Path, extent: range) -> float:
    with (open(os.open(path, os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as image,
          mmap.mmap(-1, 4 * MIB) as buffer):
        began = time.monotonic()
        for offset in extent[::len(buffer)]:
            os.preadv(image.fileno(), [memoryview(buffer)[:extent.stop - offset]], offset)
        return time.monotonic() - began


def seconds_to_start(server: Nbdkit) -> float:
    server.kill()
    began = time.monotonic()
    server.start()
    return time.monotonic() - began


class Start(NamedTuple):
    entries: float
    seconds: float
    cpu_seconds: float
    reading_seconds: float  # for the pages that describe the cache, from one copy


def time_start(folder: Path, args: argparse.Namespace, blocks: int) -> Start:
    ssd = sparse_image(folder / "ssd", ssd_size_for(blocks))
    hdd = sparse_image(folder / "hdd", 32 * blocks * BLOCK + GIB)
    _, metadata = fill_map(ssd, hdd)
    rounds = []
    with Server((), None, ssd=ssd, hdd=hdd, **dict(args.settings)) as cache:
        for turn in range(args.rounds):
            fio(cache.uri, rw="randwrite", bs="4k", number_ios=1000, norandommap=1, end_fsync=1,
                randseed=turn + 1)
            cache.kill()
            reading = seconds_to_read(ssd, metadata)
            seconds, cpu = seconds_to_start(cache), cpu_seconds(cache)
            rounds.append(Start(cache.status()["map_entries"], seconds, cpu, reading))
    return Start._make(median(column) for column in zip(*rounds))


def start(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    with Nbdkit("null") as empty:
        overhead = median(seconds_to_start(empty) for _ in range(args.rounds))
    yield "Seconds to start nbdkit alone", f"{overhead:.3f}", ""
    costs = []
    for blocks in args.blocks, 10 * args.blocks:
        took = time_start(folder, args, blocks)
        costs.append((took.seconds - overhead - took.reading_seconds) / took.entries * 1e6)
        yield (f"Seconds to start {took.entries:,.0f} entries after a crash; CPU "
               f"{took.cpu_seconds:.2f}, metadata read {took.reading_seconds:.3f}",
               f"{took.seconds:.3f}", "")
        yield ("  for each million, beyond nbdkit's start and reading the metadata once",
               f"{costs[-1]:.3f}", "<= 0.05")
    yield "  the larger cache's against the smaller's", f"{costs[1] / costs[0]:.2f}", "<= 1"
