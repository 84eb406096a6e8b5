"""Large caches: their RAM, and their start after a crash."""
import argparse
import contextlib
import mmap
import os
import re
import shutil
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Iterator

from tests.lab.bench.loads import Row
from tests.lab.rig.build import GIB, MIB, run
from tests.lab.rig.disks import new_cache
from tests.lab.rig.fio import fio
from tests.lab.rig.images import sparse_image
from tests.lab.rig.layout import Layout
from tests.lab.rig.nbdkit import Nbdkit
from tests.lab.rig.server import Server

BLOCK = 4096
STEP = 512 * MIB


@contextlib.contextmanager
def full_cache(folder: Path, args: argparse.Namespace, blocks: int, hdd_size: int,
               times: int) -> Iterator[tuple[Server, Path]]:
    """Reads `times` its size through a new cache. The data is all zero, so it is punched out of
    the image as it arrives, and a cache of 40 GB fits in /dev/shm."""
    in_ram = os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 4 * GIB
    with tempfile.TemporaryDirectory(dir="/dev/shm" if in_ram else folder) as home:
        ssd = sparse_image(Path(home, "ssd"), round(blocks * 1.03) * BLOCK + 4 * MIB)
        with new_cache(ssd, sparse_image(folder / "hdd", hdd_size), dict(args.settings)) as cache:
            slots = Layout(ssd).slots
            size = times * cache.status()["capacity_blocks"] * BLOCK
            for offset in range(0, size, STEP):
                cache.warm(min(STEP, size - offset), offset)
                run("fallocate", "--punch-hole", "-o", slots.start, "-l", len(slots), ssd)
            yield cache, ssd


def resident_bytes(folder: Path, args: argparse.Namespace, blocks: int,
                   hdd_size: int) -> tuple[int, int]:
    """Returns (resident bytes, cached blocks), after evictions and misses have made ghosts."""
    with full_cache(folder, args, blocks, hdd_size, times=2) as (cache, _):
        fio(cache.uri, rw="randread", bs="64k", iodepth=8, norandommap=1, io_size=blocks * 1024)
        assert cache.process
        found = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{cache.process.pid}/status").read_text())
        assert found
        return int(found[1]) * 1024, cache.status()["cached_blocks"]


def memory(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    hdd_size = 16 * args.blocks * BLOCK
    small, few = resident_bytes(folder, args, args.blocks // 4, hdd_size)
    large, many = resident_bytes(folder, args, args.blocks, hdd_size)
    yield (f"Resident bytes per further block: {small / MIB:.1f} MiB at {few:,}, "
           f"{large / MIB:.1f} MiB at {many:,}", f"{(large - small) / (many - few):.1f}", "<= 32")
    wide, _ = resident_bytes(folder, args, args.blocks // 4, 8192 * GIB)
    yield (f"Resident RAM over an HDD of 8 TiB, against one of {hdd_size / GIB:.0f} GiB",
           f"{wide / small:.2f}", "1")


def copy_metadata(source: Path, target: Path) -> None:
    """Leaves no hole in the metadata, since reading one would cost nothing."""
    slots, size = Layout(source).slots, source.stat().st_size
    with open(source, "rb") as old, open(target, "wb") as new:
        for start, end in (0, slots.start), (slots.stop, size):
            for offset in range(start, end, MIB):
                os.pwrite(new.fileno(), os.pread(old.fileno(), min(MIB, end - offset), offset),
                          offset)
        os.fsync(new.fileno())


def seconds_to_read(path: Path, extent: range) -> float:
    with (open(os.open(path, os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as image,
          mmap.mmap(-1, 4 * MIB) as buffer):
        began = time.monotonic()
        for offset in extent[::len(buffer)]:
            os.preadv(image.fileno(), [memoryview(buffer)[:extent.stop - offset]], offset)
        return time.monotonic() - began


def time_start(folder: Path, args: argparse.Namespace, blocks: int) -> tuple[float, float, int]:
    """Returns the seconds to start and to read one copy of the journal, and the blocks found."""
    ssd = folder / "ssd"
    with full_cache(folder, args, blocks, 2 * blocks * BLOCK + GIB, times=1) as (cache, image):
        cache.connect().flush()
        cache.kill()
        copy_metadata(image, ssd)
    starts, reads = [], []
    with Server((), None, ssd=ssd, hdd=folder / "hdd", **dict(args.settings)) as cache:
        for _ in range(args.rounds):
            fio(cache.uri, rw="randwrite", bs="4k", number_ios=1000, norandommap=1, end_fsync=1)
            cache.kill()
            reads.append(seconds_to_read(ssd, Layout(ssd).journals[0]))
            starts.append(seconds_to_start(cache))
        return median(starts), median(reads), cache.status()["cached_blocks"]


def seconds_to_start(server: Nbdkit) -> float:
    server.kill()
    began = time.monotonic()
    server.start()
    return time.monotonic() - began


def start(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    with Nbdkit("null") as empty:
        overhead = median(seconds_to_start(empty) for _ in range(args.rounds))
    yield "Seconds to start nbdkit alone, which the next two rows include", f"{overhead:.3f}", ""
    per_block = []
    for blocks in args.blocks, 10 * args.blocks:
        seconds, reading, found = time_start(folder, args, blocks)
        per_block.append(seconds / found)
        yield (f"Seconds to start {found:,} blocks after a crash; the journal reads in "
               f"{reading:.3f}", f"{seconds:.3f}", f"<= {2 * reading + found / 1e7:.3f}")
    yield ("Start time per block, the larger cache against the smaller",
           f"{per_block[1] / per_block[0]:.2f}", "<= 1")
