"""What the tests of mishaps share."""
import errno

import nbd
import pytest

from tests.lab.rig.build import MIB
from tests.support.cache import KEEP_DIRTY, flip_bit
from tests.support.model import Model

BLOCK = 4096
# The blocks that `populate` leaves clean and dirty.
CLEAN, DIRTY, COUNT = 8 * MIB + 16 * BLOCK, 12 * MIB + 16 * BLOCK, 64


def populate(cache, image=None, dirty=True, **settings):
    """Returns the model and the running server of a cache with clean blocks, and dirty ones."""
    model, server = Model(image or cache.hdd), cache.serve(**{**KEEP_DIRTY, **settings})
    client = server.connect()
    model.read(client, COUNT * BLOCK, CLEAN)
    for index in range(COUNT * dirty):
        model.write(client, BLOCK, DIRTY + index * BLOCK, nbd.CMD_FLAG_FUA * (index % 4 == 0))
    client.flush()
    return model, server


def populate_and_stop(cache, **arguments):
    model, server = populate(cache, **arguments)
    server.stop()
    return model


def assert_whole(cache, model, **settings):
    """The cache starts with all that `populate` put in it. Returns the running server."""
    server = cache.serve(**KEEP_DIRTY, **settings)
    status = server.status()
    assert (status["cached_blocks"], status["dirty_blocks"]) == (2 * COUNT, COUNT)
    client = server.connect()
    for start in CLEAN, DIRTY:
        model.read(client, COUNT * BLOCK, start)
    assert server.status()["read_hits"] == 2 * COUNT
    return server


def damage_cached_copy(cache, model, offset):
    """Flips a bit in the SSD's copy of the sector at `offset`."""
    flip_bit(cache.ssd, cache.ssd.read_bytes().index(model.data[offset:offset + 512]) + 100)


def assert_fails(request, *arguments, code=errno.EIO):
    with pytest.raises(nbd.Error) as failure:
        request(*arguments)
    assert failure.value.errnum == code
