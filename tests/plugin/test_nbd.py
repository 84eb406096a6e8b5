"""The NBD protocol, as clients use it."""
import errno
import json

import nbd
import pytest

from tests.lab.rig.build import GIB, KIB, MIB, run
from tests.lab.rig.fio import fio_verify
from tests.lab.rig.images import filled_image
from tests.support.cache import KEEP_DIRTY
from tests.support.cases import first
from tests.support.model import Model, assert_same

MODES = ["writeback", "writethrough", "writearound", "passthrough"]


def holes(client, size):
    """The (start, end) ranges that the server says are holes or zeroes."""
    found, position = [], 0

    def note(context, offset, entries, error):
        nonlocal position
        for length, flags in zip(entries[::2], entries[1::2]):
            if flags:
                found.append((position, position + length))
            position += length

    while position < size:
        client.block_status(min(size - position, GIB), position, note)
    return found


def test_advertises_every_feature(cache):
    client = cache.serve().connect()
    assert client.get_size() == 64 * MIB
    for feature in "flush", "fua", "trim", "zero", "fast_zero", "cache", "multi_conn":
        assert getattr(client, f"can_{feature}")(), feature
    assert client.get_block_size(nbd.SIZE_PREFERRED) == 4 * KIB
    assert 1 <= client.get_block_size(nbd.SIZE_MINIMUM) <= 512
    assert client.get_block_size(nbd.SIZE_MAXIMUM) == 2 * MIB
    assert not client.is_read_only()


def test_the_manuals_filter_advertises_larger_requests(cache):
    server = cache.serve(flags=["--filter=blocksize-policy"], blocksize_maximum="64M")
    assert server.connect().get_block_size(nbd.SIZE_MAXIMUM) == 64 * MIB


@pytest.mark.parametrize("request_kind", ["write", "zero"])
@pytest.mark.parametrize("barrier", ["fua", "flush", "flush on another connection"])
def test_barrier_makes_a_change_survive_a_kill(cache, request_kind, barrier):
    model, server = Model(cache.hdd), cache.serve(**KEEP_DIRTY)
    client, other = server.connect(), server.connect()
    model.write(client, 64 * KIB, MIB, nbd.CMD_FLAG_FUA)
    getattr(model, request_kind)(client, 20000, MIB + 100, nbd.CMD_FLAG_FUA * (barrier == "fua"))
    if barrier != "fua":
        (client if barrier == "flush" else other).flush()
    server.kill()
    model.read(server.start().connect(), 2 * MIB, 0)


@pytest.mark.parametrize("mode", MODES)
def test_requests_at_every_kind_of_edge(make_cache, mode):
    cache = make_cache(hdd=8 * MIB + 1536, filled=True)
    model, client = Model(cache.hdd), cache.serve(mode=mode, policy="lru").connect()
    shapes = [(start, length) for start in (0, 1, 511, 512, 4095, 4096)
              for length in (1, 511, 512, 513, 4095, 4096, 4097, 12289)]
    for index, (start, length) in enumerate(shapes):
        base = index * 128 * KIB
        for change, window in (model.write, base), (model.zero, base + 64 * KIB):
            for _ in "uncached", "cached":
                change(client, length, window + start)
                model.read(client, length, window + start)
                model.read(client, 32 * KIB, window)
        model.write(client, length, model.size - start - length)
        model.read(client, 32 * KIB, model.size - 32 * KIB)
    model.verify(client)


def test_a_sector_written_to_an_uncached_block_needs_no_hdd_read(cache):
    model, server = Model(cache.hdd), cache.serve(**KEEP_DIRTY)
    client = server.connect()
    before = server.status()["hdd_read_bytes"]
    for block in range(1000, 1100):
        model.write(client, 512, block * 4096 + block % 8 * 512)
    status = server.status()
    assert (status["hdd_read_bytes"] - before, status["dirty_blocks"]) == (0, 100)
    model.read(client, MIB, 1000 * 4096)


@pytest.mark.parametrize("offset", first(4097, 0))
def test_a_request_larger_than_advertised_and_than_the_cache_is_served(make_cache, offset):
    cache = make_cache(hdd=65 * MIB)
    model, server = Model(cache.hdd), cache.serve(policy="lru")
    client = server.connect()
    model.write(client, 64 * MIB, offset)
    model.read(client, 64 * MIB, offset)
    server.drain()
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("verb", ["trim", "zero"])
def test_a_huge_range_frees_its_slots_and_writes_no_data(make_cache, verb):
    size, step = 1024 * GIB, 4 * GIB - MIB
    cache = make_cache(hdd=size)
    server = cache.serve(**KEEP_DIRTY)
    client = server.connect()
    places = range(MIB, size, size // 50)
    for offset in places:
        client.pwrite(b"d" * 8192, offset // 4096 * 4096)
        client.pread(4096, offset // 4096 * 4096 + MIB)
    assert server.status()["cached_blocks"] == 3 * len(places)
    for offset in range(0, size, step):
        getattr(client, verb)(min(step, size - offset), offset)
    client.flush()
    status = server.status()
    assert (status["cached_blocks"], status["dirty_blocks"]) == (0, 0)
    assert cache.hdd.stat().st_blocks * 512 < 16 * MIB
    server.kill()
    client = server.start().connect()
    assert server.status()["dirty_blocks"] == 0
    for offset in places:
        assert client.pread(8192, offset // 4096 * 4096) == bytes(8192)


def test_trim_spares_what_lies_outside_it_and_then_reads_stay_the_same(cache):
    model, server = Model(cache.hdd), cache.serve(**KEEP_DIRTY)
    client = server.connect()
    model.write(client, MIB, 4 * MIB)
    start, length = 4 * MIB + 5120, 500 * KIB
    client.trim(length, start)
    client.flush()
    model.data[start:start + length] = client.pread(length, start)
    model.verify(client)
    server.drain()
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("flags", [0, nbd.CMD_FLAG_NO_HOLE, nbd.CMD_FLAG_FAST_ZERO])
def test_zero_over_clean_dirty_and_uncached_blocks(cache, flags):
    model, server = Model(cache.hdd), cache.serve(**KEEP_DIRTY)
    client = server.connect()
    model.read(client, MIB, 2 * MIB)
    model.write(client, MIB, 4 * MIB)
    try:
        model.zero(client, 2 * MIB + 12345, 2 * MIB + 777, flags)
    except nbd.Error as error:  # a fast zero may be declined, but then nothing has changed
        assert (flags, error.errnum) == (nbd.CMD_FLAG_FAST_ZERO, errno.ENOTSUP)
    model.read(client, 8 * MIB, 0)
    server.drain()
    model.verify_image(cache.hdd)
    if flags == nbd.CMD_FLAG_NO_HOLE:
        assert cache.hdd.stat().st_blocks * 512 >= model.size


def test_cache_warms_a_range_past_the_admission_filter(cache):
    model, server = Model(cache.hdd), cache.serve(policy="glru")
    client = server.connect()
    for _ in range(2):  # a full cache, so that the filter is at work
        for offset in range(32 * MIB, 56 * MIB, MIB):
            client.pread(MIB, offset)
            client.pread(MIB, offset)
    client.cache(2 * MIB, 8 * MIB)
    before = server.status()
    model.read(client, 2 * MIB, 8 * MIB)
    after = server.status()
    assert after["read_hits"] - before["read_hits"] == 512
    assert after["hdd_read_bytes"] == before["hdd_read_bytes"]


def test_read_only_refuses_changes_and_still_caches(cache):
    model, server = Model(cache.hdd), cache.serve(flags=["-r"], policy="lru")
    client = server.connect()
    assert client.is_read_only()
    client.set_strict_mode(0)
    for change in (lambda: client.pwrite(b"x" * 512, 0), lambda: client.zero(4096, 0),
                   lambda: client.trim(4096, 0)):
        with pytest.raises(nbd.Error) as refusal:
            change()
        assert refusal.value.errnum == errno.EPERM
    for _ in range(2):
        model.read(client, MIB, 0)
    assert server.status()["read_hits"] == 256
    server.stop()
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("block_size", ["4K", "64K"])
def test_extents_never_call_dirty_data_a_hole(make_cache, block_size):
    cache = make_cache(block_size=block_size)
    model, server = Model(cache.hdd), cache.serve(**KEEP_DIRTY)
    client = server.connect()
    for _ in range(40):
        model.write(client, model.chance.choice([1, 512, 4096, 70000]),
                    model.chance.randrange(model.size - 70000))
    model.write(client, 512, model.size - 512)
    for _ in "live", "recovered":
        assert server.status()["dirty_blocks"] >= 40
        found = holes(client, model.size)
        for start, end in found:
            assert_same(model.data[start:end], bytes(end - start), start)
        assert sum(end - start for start, end in found) > model.size // 2
        server.stop()
        client = server.start().connect()


@pytest.mark.concurrent
def test_nbdcopy_in_and_out(make_cache, folder):
    cache = make_cache(hdd=40 * MIB, filled=True)
    source = filled_image(folder / "source", 30 * MIB, seed=7)
    with open(source, "ab") as image:
        image.truncate(40 * MIB)
    server = cache.serve(**KEEP_DIRTY)
    run("nbdcopy", "--connections=4", "--threads=4", "--flush", source, server.uri)
    run("nbdcopy", server.uri, folder / "copy")
    assert_same((folder / "copy").read_bytes(), source.read_bytes())


def test_qemu_img_keeps_a_qcow2_image_on_it(make_cache, folder):
    cache = make_cache()
    source = filled_image(folder / "source", 24 * MIB, seed=8)
    server = cache.serve(**KEEP_DIRTY)
    run("qemu-img", "convert", "-f", "raw", "-O", "qcow2", source, folder / "image.qcow2")
    run("qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", folder / "image.qcow2",
        server.uri)
    assert json.loads(run("qemu-img", "info", "--output=json", server.uri).stdout)[
        "format"] == "qcow2"
    run("qemu-img", "check", server.uri)
    run("qemu-img", "compare", "-f", "raw", "-F", "qcow2", source, server.uri)


@pytest.mark.concurrent
@pytest.mark.parametrize("mode", MODES)
def test_fio_verifies_from_several_connections(cache, mode):
    server = cache.serve(mode=mode)
    job = fio_verify(server.uri, numjobs=3, size="7M", offset_increment="7M", fsync=64)
    assert job["write"]["io_bytes"] == job["read"]["io_bytes"] >= 18 * MIB
    assert server.status()["checksum_errors"] == 0
