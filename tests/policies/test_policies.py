"""Every policy on the device."""
import functools
import json
import random

import pytest

from tests.lab.rig.build import MIB, hybridctl
from tests.lab.rig.fio import fio_verify
from tests.lab.rig.server import hit_rate
from tests.support.cases import extremes
from tests.support.model import Model

BLOCK = 4096
POLICIES = ["auto", "fifo", "lru", "mru", "random", "lfu", "mfu", "clock", "clean-clock", "arc",
            "s3fifo", "crfp", "glru", "larc", "gcrfp", "hzt"]


@pytest.fixture
def small(make_cache):
    """About 450 blocks over 2048. Few buffers and no O_DIRECT keep the many starts quick."""
    cache = make_cache(ssd=3 * MIB, hdd=8 * MIB, filled=True)
    cache.serve = functools.partial(cache.serve, buffers=16, direct="off", io_uring="off")
    return cache


def hits(status):
    return status["read_hits"] + status["write_hits"]


def read_blocks(model, client, blocks):
    for block in blocks:
        model.read(client, BLOCK, block * BLOCK)


@pytest.mark.parametrize("policy", POLICIES)
def test_fio_verifies_while_blocks_are_evicted(small, policy):
    server = small.serve(policy=policy)
    # Left to itself, hzt would barely fill the cache. In a full one, each admission evicts.
    server.warm(8 * MIB)
    full = server.status()
    assert full["cached_blocks"] == full["capacity_blocks"]
    # Prompt and repeated reads bring blocks in under the policies that ignore a first touch.
    fio_verify(server.uri, size="8M", bsrange="512-32k", verify_backlog=16, loops=2)
    fio_verify(server.uri, size="1M", bsrange="512-32k", verify_backlog=16, loops=4)
    status = server.status()
    assert status["policy"] == policy
    for counter in "admitted_blocks", "evicted_blocks", "read_hits", "write_hits":
        assert status[counter] - full[counter] > 100, counter
    assert status["checksum_errors"] == 0
    server.stop()
    small.ctl("check")


@pytest.mark.parametrize("restart", [True, False])
def test_cache_stays_warm_under_another_policy(small, restart):
    model = Model(small.hdd)
    blocks = random.Random(1).sample(range(model.size // BLOCK), 100)
    server = small.serve(policy="lru")
    client = server.connect()
    read_blocks(model, client, blocks[:50])
    for block in blocks[50:]:
        model.write(client, BLOCK, block * BLOCK)
    server.wait_status(lambda status: status["cached_blocks"] == len(blocks))
    for policy in POLICIES:
        if restart:
            server.stop()
            server = small.serve(policy=policy)
            client = server.connect()
        else:
            server.set(policy=policy)
        before = server.status()
        read_blocks(model, client, blocks)
        assert before["policy"] == policy
        assert hits(server.status()) - hits(before) == len(blocks), policy


def test_admission_overrides_the_policys_own(small):
    model = Model(small.hdd)
    server = small.serve(policy="arc", admission="ghost")
    client = server.connect()
    read_blocks(model, client, [10, 20, 30, 10, 20, 10])
    assert hits(server.status()) == 1
    server.set(policy="glru", admission="all")
    read_blocks(model, client, [40, 50, 40])
    assert hits(server.status()) == 2


def test_hzt_migrates_both_ways(small):
    model = Model(small.hdd)
    server = small.serve(policy="hzt", hzt_period=1, idle_delay="100ms")
    client = server.connect()
    blocks = range(1000, 2000, 50)
    read_blocks(model, client, [*blocks, *blocks])
    assert server.status()["cached_blocks"] == 0, "their zones are still cold"

    # A period passes in writes elsewhere, which hzt does not admit.
    for _ in range(server.status()["capacity_blocks"] // 32):
        model.write(client, 64 * BLOCK, 0)
    status = server.wait_status(lambda status: status["migrated_blocks"] == len(blocks))
    assert status["cached_blocks"] == len(blocks)
    read_blocks(model, client, blocks)
    assert server.status()["read_hits"] == len(blocks)

    for block in [*blocks] * 40:
        model.write(client, BLOCK, block * BLOCK)
    status = server.wait_status(lambda status: status["cached_blocks"] == 0)
    assert status["migrated_blocks"] >= 2 * len(blocks)
    model.verify_image(small.hdd)
    model.verify(client)


def replay(cache, folder, policy, mode, write_share):
    """Returns the hits of the device and of the simulator."""
    server = cache.serve(policy=policy, mode=mode)
    client = server.connect()
    status = server.status()
    capacity, disk_blocks = status["capacity_blocks"], status["hdd_size"] // BLOCK
    chance = random.Random(2)
    lines = []
    for _ in range(6 * capacity):
        offset = int(disk_blocks * chance.random() ** 3) * BLOCK
        writes = chance.random() < write_share
        if writes:
            client.pwrite(b"w" * BLOCK, offset)
        else:
            client.pread(BLOCK, offset)
        lines.append(f"0,{offset // 512},{BLOCK},{'w' if writes else 'r'},0\n")
    trace = folder / "replay.spc"
    trace.write_text("".join(lines))
    [run] = json.loads(hybridctl("sim", trace, "--json", "--policy", policy, "--mode", mode,
                                 "--blocks", capacity).stdout)
    return hits(server.status()), run["hits"]


@pytest.mark.parametrize("policy", POLICIES)
def test_device_hits_equal_the_simulators(small, folder, policy):
    device, simulator = replay(small, folder, policy, "writethrough", 0.2)
    # The device makes hzt's background moves later than the simulator does. Under auto, its
    # collector drops cold blocks rather than move them.
    assert device == pytest.approx(simulator, rel=0.05 if policy in ("hzt", "auto") else 0)


@pytest.mark.parametrize("policy", ["lru", "clean-clock", "gcrfp"])
def test_write_back_hits_are_close_to_the_simulators(small, folder, policy):
    device, simulator = replay(small, folder, policy, "writeback", 0.3)
    assert device == pytest.approx(simulator, rel=0.05)


@pytest.mark.parametrize("policy, change", extremes(
    ("s3fifo", {"mode": "writethrough"}), ("s3fifo", {"favor": "speed"}),
    ("s3fifo", {"admission": "all"}), ("arc", {"mode": "writearound"})))
def test_a_change_that_keeps_the_policy_keeps_what_is_hot(make_cache, policy, change):
    server = make_cache(ssd=4 * MIB).serve(policy=policy, sequential=0, read_around=0)
    client = server.connect()

    def read(first, count):
        before = server.status()
        for block in range(first, first + count):
            client.pread(4096, 2 * block * 4096)
        return hit_rate(before, server.status())

    for _ in range(4):
        read(0, 100)
    read(1000, 2000)
    assert read(0, 100) == 1
    server.set(**change)
    read(4000, 2000)
    assert read(0, 100) == 1
