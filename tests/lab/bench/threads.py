"""Hits beside slow misses on the same connections, for each count of threads and connections."""
import argparse
import itertools
import random
import select
import time
from statistics import median
from typing import Any

import nbd

from tests.lab.bench.arguments import benchmark_parser
from tests.lab.rig.build import GIB, MIB, hybridctl
from tests.lab.rig.disks import MODEL, modelled_hdd, scratch_folder
from tests.lab.rig.fio import iops
from tests.lab.rig.images import filled_image, sparse_image
from tests.lab.rig.server import Server

BLOCK = 4096
HOT = 16 * MIB
HDD = 1024 * GIB
MISSES = (0, 32, 96)
# Threads, connections and buffers.
SHAPES = ((16, 1, 64), (64, 1, 64), (128, 1, 64), (128, 1, 128), (16, 4, 64), (128, 4, 64))


class Reader:
    """Keeps one read in flight, and notes how long each took."""

    def __init__(self, client: Any, start: int, end: int) -> None:
        self.client, self.start, self.end = client, start, end
        self.buffer = nbd.Buffer(BLOCK)
        self.seconds: list[float] = []

    def send(self, idle: list["Reader"]) -> None:
        began = time.perf_counter()

        def finish(error: Any) -> int:
            if error.value:
                raise OSError(error.value, "a read failed")
            self.seconds.append(time.perf_counter() - began)
            idle.append(self)
            return 1

        offset = random.randrange(self.start, self.end, BLOCK)
        self.client.aio_pread(self.buffer, offset, completion=finish)


def advance(clients: list[Any]) -> None:
    sockets = {client.aio_get_fd(): client for client in clients}
    sending = [fd for fd, client in sockets.items()
               if client.aio_get_direction() & nbd.AIO_DIRECTION_WRITE]
    readable, writable, _ = select.select(sockets, sending, [])
    for fd in {*readable, *writable}:
        (sockets[fd].aio_notify_read if fd in readable else sockets[fd].aio_notify_write)()


def mean_hit_ms(server: Server, connections: int, misses: int, seconds: float) -> float:
    clients = [server.connect() for _ in range(connections)]
    hits = Reader(clients[0], 0, HOT)
    idle = [Reader(client, HOT, HDD)
            for client in itertools.islice(itertools.cycle(clients), misses)] + [hits]
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        while idle:
            idle.pop(0).send(idle)
        advance(clients)
    while len(idle) <= misses:
        advance(clients)
    server.disconnect()
    return 1000 * sum(hits.seconds) / len(hits.seconds)


def measure(server: Server, connections: int, args: argparse.Namespace) -> list[float]:
    with server:
        server.warm(HOT)
        rate = iops(server.uri, args.seconds, rw="randread", bs="4k", size=HOT,
                    numjobs=connections, iodepth=32 // connections)
        row = [rate, *(mean_hit_ms(server, connections, count, args.seconds) for count in MISSES)]
        server.stop()
    return row


def main() -> None:
    args = benchmark_parser(__doc__, seconds=1, rounds=3).parse_args()
    rows: dict[tuple[int, int, int], list[list[float]]] = {shape: [] for shape in SHAPES}
    with scratch_folder() as folder, modelled_hdd(sparse_image(folder / "hdd", HDD)) as hdd:
        ssd = filled_image(folder / "ssd", 4 * HOT)
        hybridctl("format", "--ssd", ssd, "--hdd", hdd.uri)
        for _, (threads, connections, buffers) in itertools.product(range(args.rounds), SHAPES):
            settings = {"policy": "lru", "ssd": ssd, "hdd": hdd.uri, "buffers": buffers,
                        **dict(args.settings)}
            server = Server([f"--threads={threads}"], None, **settings)
            rows[threads, connections, buffers].append(measure(server, connections, args))
    print(f"4 KiB reads; medians of {args.rounds} rounds. The HDD is {MODEL}.\n"
          f"{'':28}{'hits/s':>10}  mean ms of a hit, beside this many misses\n"
          f"threads connections buffers {'depth 32':>10}"
          + "".join(f"{count:9}" for count in MISSES))
    for (threads, connections, buffers), rounds in rows.items():
        rate, *delays = map(median, zip(*rounds))
        print(f"{threads:7} {connections:11} {buffers:7} {rate:10.0f}"
              + "".join(f"{ms:9.2f}" for ms in delays))


if __name__ == "__main__":
    main()
