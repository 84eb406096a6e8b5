"""Full caches of format 1, of every block size, go on working with no command from the user."""
import json

import pytest

from tests.fixtures import format_1_full
from tests.fixtures.archives import status_in, unpack
from tests.fixtures.format_1_full import ALL_DIRTY, PARTIAL_BLOCKS
from tests.lab.rig.build import KIB, MIB, hybridctl
from tests.lab.rig.layout import version_of
from tests.support.cases import extremes
from tests.support.model import Model

BLOCK = 4 * KIB
CASES = format_1_full.CASES
pytestmark = pytest.mark.parametrize("case", extremes(*CASES[:-1]) + CASES[-1:], ids=str)


class OldCache:
    def __init__(self, case, folder, make_cache):
        ssd, hdd = unpack(case.archive(), folder)
        self.cache = make_cache(ssd=ssd, hdd=hdd, formatted=False)
        self.model = Model(hdd)
        said = status_in(folder)
        assert said["cached_blocks"] == said["capacity_blocks"] and version_of(ssd) == 1
        self.entries = said["capacity_blocks"]
        self.model.data[:] = case.device_content(self.entries)
        # The first release counted in its own blocks, of which the partial ones hold under 4 KiB.
        self.cached_and_dirty = [
            (said[name] - PARTIAL_BLOCKS) * case.block_size // BLOCK + PARTIAL_BLOCKS
            for name in ("cached_blocks", "dirty_blocks")]

    def assert_holds_it_all(self, status):
        assert [status["cached_blocks"], status["dirty_blocks"]] == self.cached_and_dirty
        assert status["map_capacity"] >= self.entries
        assert status["checksum_errors"] == status["metadata_repairs"] == 0


@pytest.fixture
def old(case, folder, make_cache):
    return OldCache(case, folder, make_cache)


def stopped_status(cache):
    return json.loads(cache.ctl("status", "--json").stdout)


def test_it_opens_whole_and_warm(old):
    server = old.cache.serve(**ALL_DIRTY)
    assert version_of(old.cache.ssd) == 2 and "converted" in server.log()
    server.kill()
    # A stream is not cached, so no miss takes the place of a block that is yet to be read.
    server = old.cache.serve(sequential="64K", **ALL_DIRTY)
    assert server.status()["cached_blocks"] == old.cached_and_dirty[0]
    client = server.connect()
    for offset in range(0, old.model.size, 64 * KIB):
        old.model.read(client, 64 * KIB, offset)
    status = server.status()
    assert status["read_hits"] >= old.cached_and_dirty[0] - PARTIAL_BLOCKS
    assert status["checksum_errors"] == 0 and "converted" not in server.log()


def test_the_first_writes_leave_it_warm(old):
    server = old.cache.serve(**ALL_DIRTY)
    client = server.connect()
    for block in range(1, 9):
        old.model.write(client, BLOCK, old.model.size - block * BLOCK)
    client.flush()
    status = server.status()
    assert status["cached_blocks"] > 0.8 * old.cached_and_dirty[0]


@pytest.mark.parametrize("settings", [{}, ALL_DIRTY], ids=["defaults", "all dirty"])
def test_it_goes_on_caching(old, settings):
    server = old.cache.serve(**settings)
    for ending in server.kill, server.stop:
        clients = [server.connect() for _ in range(2)]
        old.model.exercise(clients, requests=150)
        clients[0].flush()
        ending()
        server.start()
    client = server.connect()
    old.model.verify(client)
    server.set(policy="lru")
    old.model.write(client, 16 * KIB, MIB)
    hits = server.status()["read_hits"]
    old.model.read(client, 16 * KIB, MIB)
    status = server.status()
    assert (status["read_hits"], status["checksum_errors"]) == (hits + 4, 0)
    server.stop()
    old.cache.ctl("detach")
    old.model.verify_image(old.cache.hdd)


def test_status_and_check_see_it_all_and_write_nothing(old):
    before = old.cache.digests()
    old.assert_holds_it_all(stopped_status(old.cache))
    assert "NOT safe" in hybridctl("status", "--ssd", old.cache.ssd).stdout
    assert "No damage" in old.cache.ctl("check").stdout
    assert "dirty" in old.cache.ctl("format", check=False).stderr
    assert old.cache.digests() == before


def test_a_drain_converts_it_and_leaves_it_warm(old):
    old.cache.ctl("drain")
    old.model.verify_image(old.cache.hdd)
    assert version_of(old.cache.ssd) == 2
    old.cached_and_dirty[1] = 0
    old.assert_holds_it_all(stopped_status(old.cache))


def test_a_read_only_ssd_drains_as_it_is(old, loop_device):
    image = old.cache.ssd
    old.cache.ssd = loop_device(image, "--read-only")
    for command in "drain", "detach":
        said = old.cache.ctl(command, "--state-dir", old.cache.state_dir).stdout
        old.model.verify_image(old.cache.hdd)
    assert version_of(image) == 1 and "may still be readable" in said
