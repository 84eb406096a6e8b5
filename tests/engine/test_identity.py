"""The cache knows its HDD by what is on it, never by its name."""
import os
import re
import shutil

import pytest

from tests.support.cache import KEEP_DIRTY, read_at, write_at
from tests.support.mishaps import (BLOCK, CLEAN, COUNT, DIRTY, assert_whole, populate,
                                   populate_and_stop)
from tests.lab.rig.build import MIB, run
from tests.lab.rig.images import filled_image, sparse_image
from tests.support.model import Model
from tests.support.scripted import scripted_disk


@pytest.fixture
def cache(make_cache):
    return make_cache(ssd=4 * MIB, hdd=16 * MIB, filled=True)


def write_behind(cache, model, data, offset):
    write_at(cache.hdd, data, offset)
    model.data[offset:offset + len(data)] = data


@pytest.mark.parametrize("dirty", [False, True])
@pytest.mark.parametrize("kind", ["other data", "blank"])
def test_another_hdd_is_refused(cache, folder, kind, dirty):
    populate_and_stop(cache, dirty=dirty)
    cache.hdd = sparse_image(folder / "other.img", 23 * MIB)
    if kind == "other data":
        filled_image(cache.hdd, 23 * MIB, seed=9)
    message = cache.refused()
    assert all(fact in message for fact in ("other.img", "16", "23")), message
    before = cache.digests()
    assert cache.ctl("drain", "--force", check=False).returncode != 0
    assert cache.digests() == before


def test_a_twin_of_the_same_size_is_refused(make_cache):
    first, second = (make_cache(hdd=16 * MIB, filled=True) for _ in range(2))
    for cache in first, second:
        populate_and_stop(cache)
    first.hdd, second.hdd = second.hdd, first.hdd
    for cache in first, second:
        assert str(cache.hdd) in cache.refused()


def new_filesystem(path):
    run("mkfs.ext4", "-qF", sparse_image(path, 64 * MIB))
    return path


@pytest.mark.parametrize("dirty", [False, True])
@pytest.mark.parametrize("twin", ["filesystem", "blank"])
def test_nearly_empty_twins_are_told_apart(make_cache, folder, twin, dirty):
    cache = make_cache(hdd=new_filesystem(folder / "hdd.img"))
    populate_and_stop(cache, dirty=dirty)
    cache.hdd = sparse_image(folder / "twin.img", 64 * MIB)
    if twin == "filesystem":
        new_filesystem(cache.hdd)
    assert "wrong HDD" in cache.refused()
    before = cache.digests()
    assert cache.ctl("drain", "--force", check=False).returncode == 1
    assert cache.ctl("detach", "--abandon-dirty", check=False).returncode == 1
    assert cache.digests() == before


def test_a_filesystem_is_known_however_much_was_written_to_it(make_cache, folder):
    cache = make_cache(hdd=new_filesystem(folder / "hdd.img"))
    model = populate_and_stop(cache)
    write_behind(cache, model, b"a large file" * (4 * MIB), 14 * MIB)
    assert "--force" in cache.refused()
    cache.ctl("drain", "--force")
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_new_filesystem_made_through_the_cache_is_the_same_disk(make_cache, folder, ending):
    cache = make_cache(hdd=new_filesystem(folder / "hdd.img"))
    server = cache.serve(mode="writethrough", policy="lru")
    run("nbdcopy", "--flush", new_filesystem(folder / "new.img"), server.uri)
    getattr(server, ending)()
    assert server.start().status()["cached_blocks"] > 0


def test_the_user_may_vouch_for_a_disk_that_changed_beyond_recognition(cache):
    model = populate_and_stop(cache)
    write_behind(cache, model, bytes(12 * MIB), 0)
    [identity] = re.findall(r"--hdd-identity (\w+)", cache.refused())
    before = cache.digests()
    wrong = f"{int(identity, 16) ^ 1:08x}"
    assert cache.ctl("drain", "--hdd-identity", wrong, check=False).returncode == 1
    assert cache.digests() == before
    cache.ctl("drain", "--hdd-identity", identity.upper())
    model.verify_image(cache.hdd)
    model.verify(cache.serve().connect())


def test_a_larger_disk_is_refused_after_a_crash_that_left_no_sample(cache, folder):
    server = cache.serve(**KEEP_DIRTY)
    client = server.connect()
    client.trim(16 * MIB, 0)
    client.pwrite(b"superblock", 1024)
    client.flush()
    server.kill()
    own, cache.hdd = cache.hdd, filled_image(folder / "other.img", 23 * MIB, seed=9)
    assert "wrong HDD" in cache.refused()
    cache.hdd = own
    assert cache.serve().connect().pread(10, 1024) == b"superblock"


def test_a_shrunk_hdd_is_refused_until_it_has_its_size_again(cache):
    model = populate_and_stop(cache)
    os.truncate(cache.hdd, 14 * MIB)
    message = cache.refused()
    assert "16" in message and "14" in message
    write_at(cache.hdd, model.data[14 * MIB:], 14 * MIB)
    assert_whole(cache, model)


def test_a_grown_hdd_is_served_at_its_new_size(make_cache):
    cache = make_cache(hdd=20 * MIB + 512, filled=True)
    model, server = populate(cache)
    model.write(server.connect(), 512, 20 * MIB)
    server.stop()
    write_behind(cache, model, model.chance.randbytes(10 * MIB), model.size)
    model.size = len(model.data)
    server = assert_whole(cache, model)
    client = server.connect()
    assert client.get_size() == model.size
    model.read(client, 2 * BLOCK, 20 * MIB)
    model.exercise([client])
    server.stop()
    cache.ctl("drain")
    model.verify_image(cache.hdd)
    os.truncate(cache.hdd, 20 * MIB + 512)
    cache.refused()


def test_the_disks_may_swap_names(cache, folder):
    model = populate_and_stop(cache)
    cache.ssd.rename(folder / "aside")
    cache.hdd.rename(cache.ssd)
    (folder / "aside").rename(cache.hdd)
    assert "swapped" in cache.refused()
    cache.ssd, cache.hdd = cache.hdd, cache.ssd
    assert_whole(cache, model)


def test_both_disks_may_be_copied_elsewhere(cache, make_cache, folder):
    model = populate_and_stop(cache)
    copy = make_cache(folder / "a b", folder / "é", formatted=False)
    shutil.copy(cache.ssd, copy.ssd)
    shutil.copy(cache.hdd, copy.hdd)
    assert_whole(cache, model)
    assert_whole(copy, model).drain()
    model.verify_image(copy.hdd)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_the_hdd_is_still_known_after_the_cache_rewrote_all_of_it(make_cache, ending):
    cache = make_cache(hdd=24 * MIB, filled=True)
    model, server = Model(cache.hdd), cache.serve(**KEEP_DIRTY)
    client = server.connect()
    model.write(client, model.size, 0)
    server.drain()
    model.write(client, BLOCK, DIRTY)
    client.flush()
    getattr(server, ending)()
    assert server.start().status()["cached_blocks"] > 1000
    model.verify(server.connect())


@pytest.mark.parametrize("tool", ["mkfs", "fsck"])
def test_clean_blocks_are_dropped_when_a_tool_wrote_the_bare_hdd(make_cache, folder, tool):
    hdd = filled_image(folder / "hdd.img", 64 * MIB)
    run("mkfs.ext4", "-qF", "-E", "nodiscard", hdd, env={**os.environ, "E2FSPROGS_FAKE_TIME": "1"})
    cache = make_cache(hdd=hdd)
    populate_and_stop(cache, dirty=False)
    run(*{"mkfs": ["mkfs.ext4", "-qF", "-E", "nodiscard"], "fsck": ["e2fsck", "-fy"]}[tool], hdd)
    write_at(hdd, b"new", CLEAN)
    server = cache.serve(**KEEP_DIRTY)
    assert server.status()["cached_blocks"] == 0
    assert "without the cache" in server.log()
    Model(hdd).read(server.connect(), BLOCK, CLEAN)


@pytest.mark.parametrize("partitioned", ["before", "through the cache"])
def test_a_write_at_the_start_of_a_partition_is_noticed(make_cache, folder, partitioned):
    hdd = filled_image(folder / "hdd.img", 64 * MIB)
    table = hdd if partitioned == "before" else sparse_image(folder / "table.img", 64 * MIB)
    run("sfdisk", "-q", table, input="label: gpt\nstart=2048,size=20M\nstart=77000\n")
    cache = make_cache(hdd=hdd)
    _, server = populate(cache)
    if table != hdd:
        client = server.connect()
        for offset in 0, 63 * MIB:
            client.pwrite(read_at(table, MIB, offset), offset)
        server.drain()
        client.pwrite(b"dirty", DIRTY)
    server.stop()
    write_at(hdd, b"mounted", 77000 * 512 + 1024)
    assert "without the cache" in cache.refused()


@pytest.mark.parametrize("winner", ["ssd", "hdd"])
def test_an_hdd_written_behind_dirty_blocks_is_refused_with_the_choices(cache, winner):
    model = populate_and_stop(cache)
    write_behind(cache, model, b"mounted", 1024)
    write_behind(cache, model, b"changed", CLEAN)
    message = cache.refused()
    assert "--force" in message and "--abandon-dirty" in message
    before = cache.digests()
    assert cache.ctl("drain", check=False).returncode != 0
    assert cache.digests() == before

    if winner == "hdd":
        cache.ctl("detach", "--abandon-dirty")
        assert cache.digests()[1] == before[1]
    else:
        cache.ctl("drain", "--force")
        model.verify_image(cache.hdd)
        model.read(cache.serve().connect(), COUNT * BLOCK, CLEAN)


def test_a_drain_keeps_an_unnoticed_write_between_dirty_blocks(cache):
    model, server = populate(cache, dirty=False)
    for block in 0, 4:
        model.write(server.connect(), BLOCK, CLEAN + block * BLOCK)
    server.stop()
    write_behind(cache, model, b"unnoticed", CLEAN + 2 * BLOCK)
    cache.ctl("drain")
    model.verify_image(cache.hdd)


def test_samples_are_taken_again_once_a_failed_sync_is_made_good(make_cache, launch, folder):
    image = filled_image(folder / "hdd.img", 16 * MIB)
    hdd = launch(scripted_disk(image, flush="! rm fuse 2>/dev/null"))
    cache = make_cache(hdd=hdd.uri)
    _, server = populate(cache, image)
    (folder / "fuse").touch()
    server.drain()
    assert server.status()["hdd_errors"] == 1
    client = server.connect()
    client.pwrite(b"x" * (16 * MIB), 0)
    server.drain()
    client.pwrite(b"dirty", DIRTY)
    server.stop()
    cache.hdd = filled_image(folder / "other.img", 16 * MIB, seed=9)
    assert "wrong HDD" in cache.refused()
