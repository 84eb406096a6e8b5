"""The default policy on the device: bypass, reading around, and the replay tool."""
import json
import random

import pytest

from tests.lab.rig.build import BUILD, MIB, run
from tests.support.cache import read_at

BLOCK = 4096


def interleaved(streams, start, length, size):
    share = length // streams
    return [start + stream * share + done
            for done in range(0, share, size) for stream in range(streams)]


@pytest.mark.parametrize("writes", [False, True])
@pytest.mark.parametrize("streams, size", [(1, MIB), (4, 64 * 1024)])
def test_a_large_copy_goes_past_the_ssd_and_leaves_the_hot_set(make_cache, writes, streams, size):
    server = make_cache(ssd=16 * MIB, hdd=176 * MIB).serve()
    client = server.connect()
    hot = random.Random(1).sample(range(0, 16 * MIB, BLOCK), 1500)
    for offset in hot * 3:
        client.pread(BLOCK, offset)

    before = server.status()
    for offset in interleaved(streams, 16 * MIB, 160 * MIB, size):
        client.pwrite(b"c" * size, offset) if writes else client.pread(size, offset)
    after = server.status()
    assert after["ssd_write_bytes"] - before["ssd_write_bytes"] < 16 * MIB

    for offset in hot:
        client.pread(BLOCK, offset)
    assert server.status()["read_hits"] - after["read_hits"] >= 0.95 * len(hot)


def test_a_log_that_grows_among_other_writes_stays_on_the_ssd(cache):
    server = cache.serve(idle_delay=0)
    client = server.connect()
    for step in range(1024):
        client.pwrite(b"l" * BLOCK, 32 * MIB + step * BLOCK)
        client.pwrite(b"r" * BLOCK, step * 37 % 256 * 2 * BLOCK)
    status = server.status()
    assert (status["bypassed_blocks"], status["hdd_write_bytes"]) == (0, 0)


def misses_of_a_pass(server, client, start, length):
    before = server.status()
    for offset in range(start, start + length, 256 * 1024):
        client.pread(256 * 1024, offset)
    return server.status()["read_misses"] - before["read_misses"]


@pytest.mark.parametrize("mib, small_reads_between", [(4, 0), (4, 5000), (11, 0)])
def test_a_second_pass_over_a_file_that_fits_is_cached(cache, mib, small_reads_between):
    server = cache.serve()
    client = server.connect()
    for _ in range(2):
        assert misses_of_a_pass(server, client, 0, mib * MIB) > 0
        for step in range(small_reads_between):
            client.pread(512, 32 * MIB + step % 50 * 2 * BLOCK)
    assert misses_of_a_pass(server, client, 0, mib * MIB) == 0


def test_a_file_that_was_just_written_is_cached_at_its_first_read(cache):
    server = cache.serve()
    client = server.connect()
    client.pwrite(b"w" * (4 * MIB), 0)
    assert misses_of_a_pass(server, client, 0, 4 * MIB) > 0
    assert misses_of_a_pass(server, client, 0, 4 * MIB) == 0


def test_a_repeated_backup_of_many_files_stays_past_the_ssd(make_cache):
    server = make_cache(ssd=16 * MIB, hdd=240 * MIB).serve()
    client = server.connect()
    bypassed = []
    for _ in range(2):
        for start in range(0, 240 * MIB, 4 * MIB):
            misses_of_a_pass(server, client, start, 3 * MIB)
        bypassed.append(server.status()["bypassed_blocks"])
    assert bypassed[1] >= 1.9 * bypassed[0] > 0


def test_what_is_read_around_costs_no_wear_and_is_never_stale(cache):
    server = cache.serve(policy="lru", read_around="64K", mode="writearound")
    client = server.connect()
    client.pread(BLOCK, MIB + 5 * BLOCK)
    status = server.status()
    assert (status["prefetched_blocks"], status["cached_blocks"]) == (15, 1)

    client.pwrite(b"n" * 100, MIB + 7)
    client.zero(BLOCK, MIB + 2 * BLOCK)
    before = server.status()
    assert client.pread(BLOCK, MIB + 9 * BLOCK) == read_at(cache.hdd, BLOCK, MIB + 9 * BLOCK)
    after = server.status()
    assert (after["prefetch_hits"], after["hdd_read_bytes"]) == (1, before["hdd_read_bytes"])
    data = client.pread(16 * BLOCK, MIB)
    assert data[7:107] == b"n" * 100 and data[2 * BLOCK:3 * BLOCK] == bytes(BLOCK)
    assert data == read_at(cache.hdd, 16 * BLOCK, MIB)


def test_status_says_what_auto_chose(cache):
    server = cache.serve()
    status = server.status()
    assert status["policy"] == "auto"
    assert "s3fifo; admits returning reads and all writes" in status["policy_choice"]
    assert "overridden" not in status["policy_choice"]
    server.set(admission="ghost", read_around=0)
    assert server.status()["policy_choice"].endswith("in part by admission= read-around=")


def replay(trace, *words):
    return json.loads(run(BUILD / "replay", trace, *words).stdout)


# A bare write waits half a turn of the platter, 4.2 ms, on the disk without a buffer. The buffered
# drive sorts the writes in its own cache, which leaves less for ours to gain.
@pytest.mark.parametrize("model, least, most, gain", [("hdd", 35, 55, 5), ("drive", 15, 25, 3)])
def test_in_virtual_time_sorted_cleaning_beats_the_bare_disk(folder, model, least, most, gain):
    chance = random.Random(3)
    trace = folder / "writes.spc"
    trace.write_text("".join(f"0,{chance.randrange(20000) * 8},4096,w,0\n" for _ in range(10000)))
    load = trace, "--model", model
    bare, cached = replay(*load, "--ssd-mb", 0), replay(*load, "--ssd-mb", 8)
    assert bare["hdd_writes"] == 10000 and least < bare["hdd_busy_s"] < most
    assert cached["hdd_busy_s"] < bare["hdd_busy_s"] / gain
    assert cached == replay(*load, "--ssd-mb", 8)
