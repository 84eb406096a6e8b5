"""Shows the cache at work on two image files. It needs neither root nor a kernel module."""
import argparse
import hashlib
import os
import shlex
import time
from typing import Any

from tests.lab.rig.build import HYBRIDCTL, MIB, PLUGIN
from tests.lab.rig.disks import MODEL, modelled_hdd, new_cache, scratch_folder
from tests.lab.rig.fio import fio
from tests.lab.rig.images import filled_image
from tests.lab.rig.server import Server, hit_rate

SSD_SIZE, HDD_SIZE = 64 * MIB, 256 * MIB
REQUEST = 16 << 10

FOR_REAL = """
With real disks, as root (the SSD is overwritten; the HDD keeps its data, and must be unmounted):

  {hybridctl} format --ssd /dev/SSD --hdd /dev/HDD
  nbdkit -U /run/hybrid.sock {plugin} \\
      ssd=/dev/SSD hdd=/dev/HDD control=/run/hybrid.control lock-memory=on
  modprobe nbd
  nbd-client -unix /run/hybrid.sock /dev/nbd0 -block-size $(blockdev --getss /dev/HDD)
  echo none >/sys/block/nbd0/queue/scheduler    # or a signal to a writer can kill the mount
  mount /dev/nbd0 /mnt

Before using the HDD alone again, unmount /mnt and run:

  {hybridctl} drain --control /run/hybrid.control
  nbd-client -d /dev/nbd0"""


def run_pass(uri: str, verb: str, requests: int, seed: int) -> Any:
    """Visits each piece of the working set once, in an order that depends on the seed."""
    job = fio(uri, rw=f"rand{verb}", bs=REQUEST, iodepth=4, randseed=seed, end_fsync=1,
              size=requests * REQUEST * 8, io_size=requests * REQUEST, refill_buffers=1)
    return job[verb]


def show(name: str, figures: Any, bare: Any, hits: str = "") -> None:
    print(f"  {name:26}{figures['iops']:10,.0f}{figures['lat_ns']['mean'] / 1e6:10.2f} ms"
          f"{figures['iops'] / bare['iops']:9.1f}x{hits:>8}", flush=True)


def show_cached(name: str, cache: Server, verb: str, requests: int, bare: Any) -> None:
    before = cache.status()
    figures = run_pass(cache.uri, verb, requests, seed=1)
    show(name, figures, bare, f"{hit_rate(before, cache.status()):.0%}")


def served_digest(cache: Server) -> bytes:
    client, digest = cache.connect(), hashlib.sha256()
    for offset in range(0, HDD_SIZE, 8 * MIB):
        digest.update(client.pread(8 * MIB, offset))
    return digest.digest()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=1500, choices=range(1, 2049),
                        metavar="N", help="in each pass, up to 2048")
    requests = parser.parse_args().requests
    print(f"Two image files stand in for a {SSD_SIZE // MIB} MiB SSD and a {HDD_SIZE // MIB} MiB "
          f"HDD.\nThe HDD is slowed on purpose: it is {MODEL}.\n"
          f"Each pass is fio making the same {requests} scattered requests of 16 KiB, 4 at a time."
          f"\n\n  {'':26}{'requests/s':>10}{'latency':>13}{'speed':>10}{'hits':>8}", flush=True)
    with scratch_folder() as folder:
        ssd, image = filled_image(folder / "ssd", SSD_SIZE), filled_image(folder / "hdd", HDD_SIZE)
        with modelled_hdd(image) as hdd:
            bare_writes = run_pass(hdd.uri, "write", requests, seed=1)
            bare_reads = run_pass(hdd.uri, "read", requests, seed=1)
            show("read, bare HDD", bare_reads, bare_reads)
            with new_cache(ssd, hdd.uri, {}) as cache:
                for name in "read, cold cache", "read, second pass", "read, warm cache":
                    show_cached(name, cache, "read", requests, bare_reads)
                show("write, bare HDD", bare_writes, bare_writes)
                show_cached("write, cache", cache, "write", requests, bare_writes)
                print(f"\nhybridctl status\n\n{cache.ctl('status').stdout}")

                print("Now the server is killed with SIGKILL, and started again.\n")
                cache.kill()
                show_cached("read, after the crash", cache.start(), "read", requests, bare_reads)
                served, began = served_digest(cache), time.monotonic()
                cache.drain()
                print(f"\nhybridctl drain took {time.monotonic() - began:.1f} s.", end=" ")
                cache.stop()
        if hashlib.sha256(image.read_bytes()).digest() != served:
            raise SystemExit("The bare HDD differs from what the cache served: please report this.")
    print("The bare HDD now holds, byte for byte, what the cache served.")
    print(FOR_REAL.format(hybridctl=shlex.quote(os.path.relpath(HYBRIDCTL)),
                          plugin=shlex.quote(os.path.relpath(PLUGIN))))


if __name__ == "__main__":
    main()
