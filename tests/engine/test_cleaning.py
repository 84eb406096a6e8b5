"""When and how dirty blocks reach the HDD."""
import random
import re
import statistics

import nbd
import pytest

from tests.lab.rig.build import BUILD, KIB, MIB
from tests.lab.rig.images import sparse_image
from tests.support.cache import KEEP_DIRTY
from tests.support.model import Model

BLOCK = 4096


def dirty_blocks(model, client, blocks):
    for block in blocks:
        model.write(client, BLOCK, block * BLOCK)


def outlast_timers(server, client):
    """Returns the status after the background threads have had several turns."""
    commits = server.status()["commits"]
    last = client.pread(BLOCK, 0)
    return server.wait_status(lambda now: client.pwrite(last, 0) or now["commits"] >= commits + 4)


def test_cleaning_starts_at_the_high_mark_and_stops_at_the_low_one(cache):
    model = Model(cache.hdd)
    server = cache.serve(policy="lru", idle_delay=0, dirty_high=60, dirty_low=30)
    client = server.connect()
    capacity = server.status()["capacity_blocks"]
    below, above = capacity * 60 // 100 - 2, capacity * 60 // 100 + 2
    dirty_blocks(model, client, range(0, 3 * below, 3))
    status = outlast_timers(server, client)
    assert (status["dirty_blocks"], status["hdd_write_bytes"]) == (below, 0)

    dirty_blocks(model, client, range(3 * below, 3 * above, 3))
    server.wait_status(lambda status: status["dirty_blocks"] <= capacity * 0.3 + 4)
    status = outlast_timers(server, client)
    assert status["dirty_blocks"] >= capacity * 0.15
    assert status["cached_blocks"] == above
    model.verify(client)


def test_an_idle_cache_is_cleaned_and_stays_warm(cache):
    model, server = Model(cache.hdd), cache.serve(policy="lru", idle_delay="200ms")
    dirty_blocks(model, server.connect(), range(0, 1000, 10))
    assert server.wait_status(lambda status: status["dirty_blocks"] == 0)["cached_blocks"] == 100
    model.verify_image(cache.hdd)


def test_write_back_ascends_and_merges_neighbours(make_cache, nbdkit, folder):
    image, log = sparse_image(folder / "hdd.img", 64 * MIB), folder / "requests"
    hdd = nbdkit("--filter=log", "--threads=1", "file", image, f"logfile={log}")
    model, server = Model(image), make_cache(hdd=hdd.uri).serve(**KEEP_DIRTY)
    runs = range(2 * MIB, 62 * MIB, 2 * MIB)
    blocks = [start // BLOCK + index for start in runs for index in range(16)]
    model.chance.shuffle(blocks)
    dirty_blocks(model, server.connect(), blocks)
    server.drain()
    writes = [(int(offset, 16), int(count, 16)) for offset, count in
              re.findall(r" Write id=\d+ offset=(\w+) count=(\w+)", log.read_text())]
    assert [offset // BLOCK + index for offset, count in writes
            for index in range(count // BLOCK)] == sorted(blocks)
    assert len(writes) <= len(runs) * 1.2  # a run may straddle two batches
    model.verify_image(image)


@pytest.mark.concurrent
def test_a_cache_full_of_dirty_blocks_keeps_taking_writes(make_cache, nbdkit, folder):
    image = sparse_image(folder / "hdd.img", 32 * MIB)
    hdd = nbdkit(BUILD / "tests/lab/rig/disk.so", f"file={image}", "model=hdd")
    model = Model(image)
    server = make_cache(ssd=8 * MIB, hdd=hdd.uri).serve(dirty_low=100, **KEEP_DIRTY)
    clients = [server.connect() for _ in range(8)]
    for offset in range(0, 24 * MIB, MIB):
        model.write(clients[0], MIB, offset)
    model.exercise(clients, requests=40)
    model.verify(clients[0])
    server.drain()
    model.verify_image(image)


def test_a_full_cache_stays_full_while_the_collector_works(make_cache, block_size):
    server = make_cache(ssd=32 * MIB, hdd=128 * MIB, block_size=block_size).serve(**KEEP_DIRTY)
    client, chance, length = server.connect(), random.Random(1), int(block_size[:-1]) * KIB
    places, data = client.get_size() // length, nbd.Buffer.from_bytearray(bytearray(b"d" * length))
    shares = []
    for _ in range(12):
        for _ in range(places // 8):
            place = chance.randrange(chance.choice([places // 16, places]))
            client.aio_pwrite(data, place * length)
            while client.aio_in_flight() >= 16:
                client.poll(-1)
        status = server.status()
        shares.append(max(status["cached_blocks"] / status["capacity_blocks"],
                          status["map_entries"] / status["map_capacity"]))
    # One sample may dip: dirty blocks that the policy has given up go together once they are clean.
    assert status["moved_blocks"] and statistics.mean(shares[4:]) > 0.87, shares
