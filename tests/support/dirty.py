"""Caches that hold known dirty data."""
from tests.lab.rig.build import KIB, MIB
from tests.support.cache import KEEP_DIRTY, flip_bit
from tests.support.model import Model

# (offset, length), in whole blocks and clear of the regions that identify the HDD.
RANGES = [(5 * MIB + 16 * KIB, 64 * KIB), (7 * MIB + 16 * KIB, 8 * KIB)]
DIRTY_BLOCKS = 18
SSD_SIZE = 8 * MIB


def small_cache(make_cache):
    """A `cache` fixture that is quick to make and to compare."""
    return make_cache(ssd=SSD_SIZE, hdd=8 * MIB, filled=True)


def write_ranges(server, model):
    client = server.connect()
    for offset, length in RANGES:
        model.write(client, length, offset)
    client.flush()


def leave_dirty(cache):
    """Returns the model of a stopped cache in which RANGES are dirty."""
    model = Model(cache.hdd)
    server = cache.serve(**KEEP_DIRTY)
    write_ranges(server, model)
    server.stop()
    return model


def damage_block(cache, model, offset):
    """Flips a bit in the SSD's copy of the block at `offset`."""
    flip_bit(cache.ssd, cache.ssd.read_bytes().index(model.data[offset:offset + 4096]) + 99)
