"""Stopping, killing and starting again."""
import concurrent.futures
import random
import struct

import nbd
import pytest

from tests.lab.rig.build import MIB, SANITIZER
from tests.lab.rig.waiting import wait_for
from tests.support.cache import KEEP_DIRTY
from tests.support.model import Model

SECTOR = 512


@pytest.fixture
def cache(make_cache, block_size):
    return make_cache(hdd=24 * MIB, block_size=block_size, filled=True)


def content(sector, version):
    return struct.pack("<QQ", sector, version) * (SECTOR // 16) if version else bytes(SECTOR)


class Writer:
    """Writes numbered versions of its own sectors, and knows which ones a crash may leave."""

    def __init__(self, sectors):
        self.sectors = sectors
        self.chance = random.Random(sectors.start)
        self.durable = dict.fromkeys(sectors, 0)
        self.unflushed = {}  # sector: versions sent since its durable one
        self.version = 0

    def write_until_killed(self, client):
        try:
            while True:
                self.write(client)
        except nbd.Error:
            assert client.aio_is_dead() or client.aio_is_closed()

    def write(self, client):
        self.version += 1
        first = self.chance.randrange(self.chance.choice([256, len(self.sectors)]))
        sectors = self.sectors[first:first + self.chance.choice([1, 8, 24, 256])]
        for sector in sectors:
            self.unflushed.setdefault(sector, []).append(self.version)
        barrier = self.chance.choices(["none", "fua", "flush"], [10, 1, 1])[0]
        client.pwrite(b"".join(content(sector, self.version) for sector in sectors),
                      sectors[0] * SECTOR, nbd.CMD_FLAG_FUA * (barrier == "fua"))
        if barrier == "flush":
            client.flush()
        for sector in {"none": [], "fua": sectors, "flush": list(self.unflushed)}[barrier]:
            self.durable[sector] = self.unflushed.pop(sector)[-1]

    def verify(self, data):
        """Whatever an unflushed sector came back as, it must stay."""
        for sector in self.sectors:
            found = data[sector * SECTOR:(sector + 1) * SECTOR]
            version = int.from_bytes(found[8:16], "little")
            allowed = [self.durable[sector], *self.unflushed.pop(sector, [])]
            assert version in allowed and found == content(sector, version), f"sector {sector}"
            self.durable[sector] = version


@pytest.mark.concurrent
def test_killing_under_load_loses_no_flushed_write(make_cache, block_size):
    size, kills = 12 * MIB, 6 if SANITIZER else 50
    cache = make_cache(ssd=8 * MIB, hdd=size, block_size=block_size)
    share = size // SECTOR // 3
    writers = [Writer(range(index * share, (index + 1) * share)) for index in range(3)]
    chance = random.Random(1)
    server = cache.serve(policy="lru", dirty_high=30, dirty_low=10)
    server.connect().pread(size, 0)
    server.stop()
    server.start()
    with concurrent.futures.ThreadPoolExecutor(len(writers)) as pool:
        for _ in range(kills):
            goal = writers[0].version + chance.randint(1, 80)
            load = [pool.submit(writer.write_until_killed, server.connect()) for writer in writers]
            try:
                wait_for(lambda: writers[0].version >= goal or load[0].done(), "some writes")
                assert server.is_running()
            finally:
                server.kill()
            for job in load:
                job.result()
            status = server.start().status()
            assert (status["cached_blocks"] > status["capacity_blocks"] // 2
                    or status["map_entries"] > status["map_capacity"] // 2)
            data = server.connect().pread(size, 0)
            for writer in writers:
                writer.verify(data)
    server.drain()
    for writer in writers:
        writer.verify(cache.hdd.read_bytes())


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_restart_is_warm_and_only_dirty_blocks_are_dirty(cache, ending):
    model, server = Model(cache.hdd), cache.serve(**KEEP_DIRTY)
    client = server.connect()
    model.read(client, 2 * MIB, 8 * MIB)
    model.write(client, MIB, 10 * MIB)
    if ending == "kill":
        client.flush()
    hdd_before = cache.digests()[1]
    getattr(server, ending)()
    assert cache.digests()[1] == hdd_before

    model.read(server.start().connect(), 3 * MIB, 8 * MIB)
    status = server.status()
    assert (status["cached_blocks"], status["dirty_blocks"]) == (768, 256)
    assert (status["read_hits"], status["read_misses"]) == (768, 0)


def test_unflushed_writes_are_committed_unasked(cache):
    model, server = Model(cache.hdd), cache.serve(**KEEP_DIRTY)
    model.write(server.connect(), MIB, 10 * MIB)
    commits = server.status()["commits"]
    # Writes keep the commits coming, and the second from now began after the data was there.
    client = server.connect()
    server.wait_status(lambda status: client.pwrite(b"x", 0) or status["commits"] >= commits + 2)
    server.kill()
    model.read(server.start().connect(), MIB, 10 * MIB)


@pytest.mark.parametrize("mode", ["writethrough", "writearound", "passthrough"])
def test_a_start_in_another_mode_drains_and_keeps_the_hdd_complete(cache, mode):
    model, server = Model(cache.hdd), cache.serve(**KEEP_DIRTY)
    model.write(server.connect(), 4 * MIB, 10 * MIB)
    server.stop()

    server = cache.serve(mode=mode, **KEEP_DIRTY)
    client = server.connect()
    model.write(client, 5000, 13 * MIB + 1)
    model.read(client, 4 * MIB, 10 * MIB)
    server.wait_status(lambda status: status["dirty_blocks"] == 0)
    model.exercise([client])
    client.flush()
    server.kill()
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("mode, cached_by_write, cached_by_read", [
    ("writeback", 16, 16), ("writethrough", 16, 16), ("writearound", 0, 16), ("passthrough", 0, 0)])
def test_what_each_mode_caches(cache, mode, cached_by_write, cached_by_read):
    model, server = Model(cache.hdd), cache.serve(mode=mode, **KEEP_DIRTY)
    client = server.connect()
    model.write(client, 16 * 4096, 10 * MIB)
    assert server.status()["cached_blocks"] == cached_by_write
    model.read(client, 16 * 4096, 20 * MIB)
    status = server.status()
    assert status["cached_blocks"] == cached_by_write + cached_by_read
    assert status["dirty_blocks"] == (16 if mode == "writeback" else 0)
