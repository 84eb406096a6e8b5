"""Caches that the first release of format 2 left behind, killed with dirty blocks, open whole."""
import pytest

from tests.fixtures import format_2
from tests.fixtures.archives import unpack
from tests.support.cache import KEEP_DIRTY
from tests.support.model import assert_same

pytestmark = pytest.mark.parametrize("case", format_2.CASES, ids=str)


@pytest.fixture
def cache(case, folder, make_cache):
    ssd, hdd = unpack(case.archive(), folder)
    assert_same(hdd.read_bytes(), format_2.first_hdd())
    return make_cache(ssd=ssd, hdd=hdd, formatted=False)


def test_the_plugin_serves_every_byte(cache, case):
    server, content = cache.serve(**KEEP_DIRTY), case.device_content()
    status = server.status()
    assert status["dirty_blocks"] == len(format_2.DIRTY_BLOCKS)
    assert status["cached_blocks"] == len(format_2.CACHED_BLOCKS)
    client = server.connect()
    # A read of one block is verified by the block sums, and a long one by the entry's checksum.
    for offset in sorted(block * format_2.BLOCK for block in format_2.CACHED_BLOCKS):
        assert client.pread(format_2.BLOCK, offset) == content[offset:offset + format_2.BLOCK]
    assert_same(client.pread(format_2.HDD_SIZE, 0), content)
    assert server.status()["checksum_errors"] == 0


def test_it_checks_and_drains(cache, case):
    assert "No damage" in cache.ctl("check").stdout
    cache.ctl("drain")
    assert_same(cache.hdd.read_bytes(), case.device_content())
