"""Loads that a cache could make worse: no locality, a scan, and cleaning beside hits."""
import argparse
import subprocess
import time
from pathlib import Path
from statistics import median
from typing import Iterator

from tests.lab.bench.groups import Row
from tests.lab.rig.build import GIB, HYBRIDCTL, MIB
from tests.lab.rig.disks import modelled_hdd, new_cache
from tests.lab.rig.fio import fio, iops
from tests.lab.rig.images import filled_image, sparse_image
from tests.lab.rig.server import Server, hit_rate
from tests.lab.rig.waiting import wait_for


def dirty_cache(ssd: Path, hdd: str, args: argparse.Namespace, **job: object) -> Server:
    """A server, yet to start, whose cache holds what fio wrote. A policy that admits everything
    took those writes, as the default one may not."""
    with new_cache(ssd, hdd, {"policy": "lru", "dirty_high": 100, "dirty_low": 100}) as filler:
        fio(filler.uri, end_fsync=1, randseed=1, **job)
        filler.stop()
    return Server((), None, ssd=ssd, hdd=hdd, **dict(args.settings))


def against_bare_hdd(folder: Path, args: argparse.Namespace, name: str, hdd_size: int,
                     job: dict[str, object]) -> Row:
    """Each side has a disk of its own, and the cache is measured in one piece: in a pause it would
    catch up on its cleaning."""
    size = 16 * MIB
    ssd = filled_image(folder / "ssd", size)
    job = {"bs": "4k", "iodepth": 4, "norandommap": 1, **job}
    seconds = args.seconds * args.rounds
    with modelled_hdd(sparse_image(folder / "bare", hdd_size)) as hdd:
        bare = iops(hdd.uri, seconds, **job)
    with modelled_hdd(sparse_image(folder / "hdd", hdd_size)) as hdd:
        only_writes = job["rw"] in ("write", "randwrite")
        with (dirty_cache(ssd, hdd.uri, args, io_size=size, **job) if only_writes
              else new_cache(ssd, hdd.uri, dict(args.settings))) as cache:
            if not only_writes:
                cache.warm(size)
            cached = iops(cache.uri, seconds, ramp_time=f"{args.seconds * 1000:.0f}ms", **job)
    return (f"{name}: {cached:.0f} a second, bare HDD {bare:.0f}", f"{cached / bare:.2f}",
            ">= 0.95")


def worst(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    cases: list[tuple[str, int, dict[str, object]]] = [
        ("Uniform reads over 20 times the cache", 320 * MIB, {"rw": "randread"}),
        ("Uniform reads and writes over 20 times the cache", 320 * MIB, {"rw": "randrw"}),
        ("Random 4 KiB writes into a dirty cache", 64 * GIB, {"rw": "randwrite"}),
        ("Sequential 1 MiB writes into a dirty cache", 64 * GIB, {"rw": "write", "bs": "1m"}),
    ]
    for case in cases:
        yield against_bare_hdd(folder, args, *case)


def scan(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    size = 64 * MIB
    ssd, hdd = filled_image(folder / "ssd", size), sparse_image(folder / "hdd", 11 * size)
    with new_cache(ssd, hdd, dict(args.settings)) as cache:
        def read_hot_set(seed: int) -> float:
            before = cache.status()
            fio(cache.uri, rw="randread", bs="4k", iodepth=4, size=size // 2, randseed=seed)
            return hit_rate(before, cache.status())

        warm = [read_hot_set(seed) for seed in range(1, 5)][-1]
        fio(cache.uri, rw="read", bs="128k", iodepth=4, offset=size, size=10 * size)
        after = read_hot_set(5)
    yield (f"Hot set's hit rate after a scan of 10 times the cache: {after:.1%}, before {warm:.1%}",
           f"{after / warm:.2f}", ">= 0.95")


def p99_microseconds(cache: Server, seconds: float, size: int) -> float:
    job = fio(cache.uri, rw="randread", bs="4k", size=size, time_based=1,
              runtime=f"{seconds * 1000:.0f}ms")
    return float(job["read"]["clat_ns"]["percentile"]["99.000000"]) / 1000


def hdd_is_quiet(cache: Server) -> bool:
    before = cache.status()["hdd_write_bytes"]
    time.sleep(2)
    return bool(cache.status()["hdd_write_bytes"] == before)


def cleaning(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    """A drain cleans at full speed. It is interrupted for each quiet round."""
    hot = 32 * MIB
    ssd = filled_image(folder / "ssd", 256 * MIB)
    quiet, busy, cleaned = [], [], 0
    with (modelled_hdd(sparse_image(folder / "hdd", 64 * GIB)) as hdd,
          dirty_cache(ssd, hdd.uri, args, rw="randwrite", bs="4k", offset=hot, norandommap=1,
                      number_ios=30_000) as cache):
        cache.warm(hot)
        for _ in range(args.rounds):
            wait_for(lambda: hdd_is_quiet(cache), "the cleaning to stop")
            quiet.append(p99_microseconds(cache, args.seconds, hot))
            before = cache.status()
            with subprocess.Popen([HYBRIDCTL, "drain", "--control", str(cache.control)],
                                  stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as drain:
                busy.append(p99_microseconds(cache, args.seconds, hot))
                cleaned += cache.status()["cleaned_blocks"] - before["cleaned_blocks"]
                if drain.poll() is not None:
                    raise SystemExit("the drain ended too soon: use fewer --rounds or --seconds")
                drain.terminate()
    rate = cleaned / args.seconds / args.rounds
    yield (f"p99 of hits, cleaning {rate:.0f} blocks a second: {median(busy):.0f} us, "
           f"quiet {median(quiet):.0f} us",
           f"{median(b / q for b, q in zip(busy, quiet)):.2f}", "<= 2")
