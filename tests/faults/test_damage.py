"""Damage to what the SSD holds."""
import ctypes
import struct

import nbd
import pytest

from tests.support.cache import KEEP_DIRTY, flip_bit, read_at, write_at
from tests.support.mishaps import (BLOCK, CLEAN, COUNT, DIRTY, assert_fails, assert_whole,
                                   damage_cached_copy, populate, populate_and_stop)
from tests.lab.rig.build import MIB
from tests.lab.rig.layout import PAGE, Layout
from tests.lab.rig.nbdkit import StartRefused
from tests.support.model import assert_same


@pytest.fixture
def cache(make_cache):
    return make_cache(ssd=4 * MIB, hdd=16 * MIB, filled=True)


def read_part(cache, part):
    return read_at(cache.ssd, len(part), part.start)


def destroy(cache, part):
    write_at(cache.ssd, b"\xa5" * len(part), part.start)


def pages_by_age(cache, journal):
    """The offsets, within a copy of the journal, of the pages that were written."""
    data = read_part(cache, journal)
    written = [at for at in range(0, len(data), PAGE) if any(data[at:at + PAGE])]
    return sorted(written, key=lambda at: struct.unpack_from("<Q", data, at + 8))


@pytest.mark.parametrize("block_size", ["4K", "64K"])
@pytest.mark.parametrize("first_touch", ["read", "write of bytes", "write of a sector"])
def test_a_damaged_clean_block_comes_from_the_hdd(make_cache, block_size, first_touch):
    cache = make_cache(hdd=16 * MIB, block_size=block_size, filled=True)
    model, server = populate(cache)
    damage_cached_copy(cache, model, CLEAN + BLOCK)
    client = server.connect()
    if first_touch != "read":
        model.write(client, 512 if "sector" in first_touch else 100, CLEAN + BLOCK + 1024)
    for _ in range(2):
        model.read(client, COUNT * BLOCK, CLEAN)
    # A long entry gives up a whole block to a sector, so that damage is dropped unread.
    is_unread = (block_size, first_touch) == ("64K", "write of a sector")
    assert server.status()["checksum_errors"] == (not is_unread)
    server.drain()
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("when", ["serving", "stopped"])
def test_a_damaged_dirty_block_alone_is_eio_until_overwritten(cache, when):
    bad = DIRTY + 5 * BLOCK
    model, server = populate(cache)
    if when == "stopped":
        server.stop()
    damage_cached_copy(cache, model, bad)
    if when == "stopped":
        server.start()
    for _ in "at first", "after a restart":
        client = server.connect()
        for length, offset in (BLOCK, bad), (512, bad + 1024), (COUNT * BLOCK, DIRTY):
            assert_fails(client.pread, length, offset)
        # Merging bytes into it would give the damage a fresh checksum. A sector needs no merge.
        assert_fails(client.pwrite, bytes(511), bad + 1024)
        model.write(client, 512, bad + 2048)
        model.read(client, 512, bad + 2048)
        for offset in bad, bad + 1536, bad + 2560:
            assert_fails(client.pread, 512, offset)
        model.read(client, 5 * BLOCK, DIRTY)
        model.read(client, (COUNT - 6) * BLOCK, bad + BLOCK)
        assert server.status()["checksum_errors"] > 0
        server.stop()
        server.start()
    client = server.connect()
    model.write(client, BLOCK, bad)
    model.read(client, COUNT * BLOCK, DIRTY)
    server.drain()
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("how", ["live", "offline"])
def test_a_damaged_dirty_block_is_named_and_never_reaches_the_hdd(cache, how):
    bad = DIRTY + 5 * BLOCK
    old = read_at(cache.hdd, BLOCK, bad)
    model = populate_and_stop(cache)
    damage_cached_copy(cache, model, bad)
    drainer = cache.serve(**KEEP_DIRTY) if how == "live" else cache
    results = [drainer.ctl("drain", check=False)]
    if how == "live":
        drainer.stop()
    results.append(cache.ctl("check", check=False))
    for result in results:
        assert result.returncode != 0
        assert str(bad) in result.stdout + result.stderr
    model.data[bad:bad + BLOCK] = old
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("copy", [0, 1])
@pytest.mark.parametrize("damage", ["destroyed", "one bit"])
def test_a_superblock_is_repaired_from_the_other(cache, copy, damage):
    model = populate_and_stop(cache)
    part = Layout(cache.ssd).superblocks[copy]
    good = read_part(cache, part)
    if damage == "destroyed":
        destroy(cache, part)
    else:
        flip_bit(cache.ssd, part.start + 16)  # in the version, which must not be believed
    assert "superblock" in assert_whole(cache, model).log()
    assert read_part(cache, part) == good


@pytest.mark.parametrize("at", [0, 44], ids=["magic", "slots"])
def test_without_either_superblock_the_start_is_refused(cache, at):
    populate_and_stop(cache)
    for part in Layout(cache.ssd).superblocks:
        flip_bit(cache.ssd, part.start + at)
    assert "superblocks" in cache.refused()
    assert "--force" in cache.ctl("format", check=False).stderr


def test_an_ssd_that_gives_nothing_back_is_not_left_with_the_only_copy(cache):
    model = populate_and_stop(cache, dirty=False)
    destroy(cache, Layout(cache.ssd).data)
    server = cache.serve(**KEEP_DIRTY)
    client = server.connect()
    model.read(client, COUNT * BLOCK, CLEAN)
    model.write(client, BLOCK, DIRTY, nbd.CMD_FLAG_FUA)
    assert server.status()["ssd_unreliable"]
    model.verify_image(cache.hdd)

    model.read(client, BLOCK, DIRTY)
    model.write(client, BLOCK, DIRTY)
    status = server.status()
    assert not status["ssd_unreliable"] and status["dirty_blocks"] == 1


@pytest.mark.parametrize("first", [0, 1])
def test_either_copy_of_the_journal_is_repaired_from_the_other(cache, first):
    model = populate_and_stop(cache)
    journals = Layout(cache.ssd).journals
    for copy in first, 1 - first:
        destroy(cache, journals[copy])
        server = assert_whole(cache, model)
        assert server.status()["metadata_repairs"] > 0
        server.stop()
    cache.ctl("check")


@pytest.mark.unsanitized
def test_the_second_copy_of_a_full_and_long_journal_is_verified_after_the_start(make_cache):
    cache = make_cache(ssd=256 * MIB, hdd=512 * MIB)
    server = cache.serve(policy="lru")
    client = server.connect()
    for offset in range(0, 400 * MIB, MIB):
        client.pread(MIB, offset)
    server.stop()
    layout = Layout(cache.ssd)
    anchor = struct.unpack_from("<Q", read_part(cache, layout.anchors[0]), 16)[0]
    start = layout.rings[1].start + (anchor - 50) * PAGE % len(layout.rings[1])
    page = range(start, start + PAGE)
    good = read_part(cache, page)
    destroy(cache, page)
    assert "No damage" not in cache.ctl("check", check=False).stdout
    server.start().wait_status(lambda status: status["metadata_repairs"])
    server.stop()
    assert read_part(cache, page) == good


def test_a_page_damaged_in_both_journals_is_never_a_silent_rollback(cache):
    model = populate_and_stop(cache)
    journals = Layout(cache.ssd).rings
    intact = cache.ssd.read_bytes()
    refusals = 0
    for page in pages_by_age(cache, journals[0])[-30:]:
        cache.ssd.write_bytes(intact)
        for journal in journals:
            flip_bit(cache.ssd, journal.start + page + 3000)
        damaged = cache.ssd.read_bytes()
        try:
            assert_whole(cache, model).stop()
        except StartRefused as refusal:
            refusals += 1
            assert "damaged" in str(refusal)
            assert_same(cache.ssd.read_bytes(), damaged)
            assert cache.ctl("check", check=False).returncode != 0
    assert refusals > 0


def test_without_either_journal_the_start_is_refused(cache):
    populate_and_stop(cache)
    for journal in Layout(cache.ssd).journals:
        destroy(cache, journal)
    assert "damaged" in cache.refused()


@pytest.mark.parametrize("copies", [(0, 1), (0,), (1,)], ids=str)
@pytest.mark.parametrize("field, value", [(16, 3), (20, 1 << 31)], ids=["version", "feature"])
def test_a_format_from_the_future_is_left_alone(cache, copies, field, value):
    xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
    xxh3.argtypes = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64]
    xxh3.restype = ctypes.c_uint64
    populate_and_stop(cache)
    parts = Layout(cache.ssd).superblocks
    page = bytearray(read_part(cache, parts[0]))

    def checksum():
        return struct.pack("<Q", xxh3(bytes(page), PAGE - 8, *struct.unpack_from("<Q", page, 24)))

    assert page[-8:] == checksum()
    struct.pack_into("<I", page, field, value)
    page[-8:] = checksum()
    for copy in copies:
        write_at(cache.ssd, page, parts[copy].start)

    before = cache.digests()
    assert "upgrade" in cache.refused()
    for command in "drain", "check", "detach", "format":
        assert cache.ctl(command, check=False).returncode != 0, command
    assert cache.digests() == before


def test_a_cache_that_was_partitioned_over_is_not_repaired(cache):
    """Partitioning tools keep the boot code, which is where the cache's magic lies."""
    populate_and_stop(cache, dirty=False)
    linux_partition = struct.pack("<B3xB3xII", 0, 0x83, 2048, 4096)
    write_at(cache.ssd, linux_partition.ljust(64, b"\0") + b"\x55\xaa", 446)
    before = cache.digests()
    assert "partition table" in cache.refused()
    assert "partition table" in cache.ctl("format", check=False).stderr
    assert cache.digests() == before


def test_wholesale_damage_does_not_flood_the_log(cache):
    model, server = populate(cache)
    client = server.connect()
    offsets = range(DIRTY, DIRTY + COUNT * BLOCK, BLOCK)
    # All before the first read, since a run of failures has intact blocks written back.
    for offset in offsets:
        damage_cached_copy(cache, model, offset)
    for offset in offsets:
        assert_fails(client.pread, BLOCK, offset)
    assert server.status()["damaged_blocks"] == COUNT
    assert 0 < server.log().count("is damaged on the SSD") < COUNT / 2


@pytest.mark.parametrize("pages", [2, 8])
def test_an_end_destroyed_in_both_journals_is_not_taken_for_a_torn_tail(cache, pages):
    populate_and_stop(cache)
    journals = Layout(cache.ssd).rings
    for page in pages_by_age(cache, journals[0])[-pages:]:
        for journal in journals:
            destroy(cache, journal[page:page + PAGE])
    assert "damaged" in cache.refused()
