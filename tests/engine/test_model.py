"""Random requests from several connections, compared with a model of the disk."""
import concurrent.futures

import pytest

from tests.lab.rig.build import KIB, MIB
from tests.lab.rig.layout import Layout
from tests.support.cases import extremes
from tests.support.model import Model

pytestmark = pytest.mark.concurrent


def connections(server):
    return [server.connect() for _ in range(4)]


@pytest.mark.parametrize("block_size", extremes("4K", "8K", "16K", "32K", "64K"))
def test_every_mode_in_turn_over_a_full_disk_of_odd_size(make_cache, block_size):
    cache = make_cache(ssd=8 * MIB, hdd=20 * MIB + 3 * 512, block_size=block_size, filled=True)
    assert (Layout(cache.ssd).longest_entry > 4 * KIB) == (block_size != "4K")
    model = Model(cache.hdd)
    for mode in ("writeback", "writethrough", "writeback", "writearound", "writeback",
                 "passthrough", "writeback"):
        server = cache.serve(mode=mode, policy="lru")
        assert server.status()["map_capacity"] <= 8 * MIB // (int(block_size[:-1]) * KIB)
        model.verify(server.connect())
        model.exercise(connections(server), requests=120)
        assert server.status()["checksum_errors"] == 0
        server.stop()
    cache.ctl("check")
    cache.ctl("drain")
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("settings", [
    {},
    {"ram": "2M"},
    {"ram": "2M", "mode": "writethrough"},
    {"ram": "64M", "mode": "writearound"},
    {"io_uring": "off", "direct": "off"},
    {"policy": "lru", "buffers": 4, "flushers": 4, "dirty_high": 1, "dirty_low": 0},
    {"policy": "lru", "sequential": "64K", "read_around": "64K"},
], ids=str)
def test_settings_do_not_change_the_data(make_cache, block_size, settings):
    cache = make_cache(ssd=8 * MIB, hdd=24 * MIB + 512, block_size=block_size, filled=True)
    model, server = Model(cache.hdd), cache.serve(**settings)
    model.exercise(connections(server), requests=250)
    model.verify(server.connect())
    assert (server.status()["ram_hits"] > 0) == ("ram" in settings)
    server.drain()
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("settings", [{}, {"ram": "1M"}, {"mode": "writethrough"}], ids=str)
def test_clients_that_fight_over_blocks_see_whole_sectors(make_cache, block_size, settings):
    cache = make_cache(hdd=4 * MIB, block_size=block_size, filled=True)
    server = cache.serve(policy="lru", dirty_high=0, dirty_low=0, **settings)
    length = 16 * KIB
    server.connect().pwrite(bytes(length), MIB)

    def fight(index, client):
        for turn in range(200):
            start = (turn * 7 + index) % 16 * 512
            client.pwrite(bytes([(turn * 4 + index) % 256]) * (length // 2), MIB + start)
            seen = client.pread(length, MIB)
            assert all(len(set(seen[at:at + 512])) == 1 for at in range(0, length, 512))

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(fight, range(4), connections(server)))
    served = server.connect().pread(length, MIB)
    server.drain()
    assert cache.hdd.read_bytes()[MIB:MIB + length] == served
