"""A cache that the first release left behind, killed with dirty blocks, opens whole."""
import pytest

from tests.fixtures import format_1
from tests.fixtures.archives import unpack
from tests.support.cache import KEEP_DIRTY


@pytest.fixture
def old_cache(folder, make_cache):
    ssd, hdd = unpack(format_1.ARCHIVE, folder)
    assert hdd.read_bytes() == format_1.first_hdd()
    return make_cache(ssd=ssd, hdd=hdd, formatted=False)


def test_the_plugin_serves_every_byte(old_cache):
    server = old_cache.serve(**KEEP_DIRTY)
    status = server.status()
    assert status["dirty_blocks"] == len(format_1.DIRTY_BLOCKS)
    assert status["cached_blocks"] == len(format_1.DIRTY_BLOCKS | set(format_1.CLEAN_BLOCKS))
    same = server.connect().pread(format_1.HDD_SIZE, 0) == format_1.device_content()
    assert same
    assert server.status()["checksum_errors"] == 0


def test_it_checks_and_drains(old_cache):
    old_cache.ctl("check")
    old_cache.ctl("drain")
    same = old_cache.hdd.read_bytes() == format_1.device_content()
    assert same
