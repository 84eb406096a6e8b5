"""Hard disks that free trimmed bytes late, fail for a moment, or have a bad sector."""
import nbd
import pytest

from tests.lab.rig.build import KIB, MIB
from tests.lab.rig.images import filled_image
from tests.support.cache import KEEP_DIRTY, write_at
from tests.support.cases import first
from tests.support.mishaps import BLOCK, CLEAN, DIRTY, assert_fails
from tests.support.model import Model
from tests.support.scripted import scripted_disk


@pytest.fixture
def image(folder):
    return filled_image(folder / "hdd.img", 16 * MIB)


@pytest.fixture
def lazy_cache(make_cache, launch, image):
    """Its HDD accepts a trim and leaves the bytes as they are, for now."""
    return make_cache(hdd=launch(scripted_disk(image, trim=":")).uri)


def leave_a_dirty_block(server, ending="stop"):
    server.connect().pwrite(b"d" * BLOCK, DIRTY, nbd.CMD_FLAG_FUA)
    server.kill() if ending == "kill" else server.stop()


@pytest.mark.parametrize("ending", first("stop", "kill"))
@pytest.mark.parametrize("starts_before_it_is_freed", first(1, 0))
def test_bytes_that_are_freed_long_after_a_trim_refuse_no_start(lazy_cache, image, ending,
                                                                starts_before_it_is_freed):
    server = lazy_cache.serve(**KEEP_DIRTY)
    server.connect().trim(10 * MIB, 0)
    leave_a_dirty_block(server, ending)
    for _ in range(starts_before_it_is_freed):
        server.start().stop()
    write_at(image, bytes(10 * MIB), 0)
    assert server.start().status()["dirty_blocks"] == 1


def test_a_trim_beside_a_superblock_does_not_hide_a_write_to_it(lazy_cache, image):
    server = lazy_cache.serve(**KEEP_DIRTY)
    server.connect().trim(8 * KIB, 40 * KIB)
    leave_a_dirty_block(server)
    write_at(image, bytes(8 * KIB), 40 * KIB)
    server.start().stop()
    write_at(image, b"mounted", 1024)
    assert "written without the cache" in lazy_cache.refused()


def test_a_trimmed_region_counts_again_once_it_is_written(lazy_cache, image):
    server = lazy_cache.serve(**KEEP_DIRTY)
    client = server.connect()
    client.trim(10 * MIB, 0)
    client.pwrite(b"s" * BLOCK, 0)
    server.drain()
    leave_a_dirty_block(server)
    write_at(image, b"mounted", 1024)
    assert "written without the cache" in lazy_cache.refused()


@pytest.mark.parametrize("rewritten", [True, False])
def test_a_passing_error_keeps_only_its_own_range_from_staying_cached(make_cache, launch, image,
                                                                      folder, rewritten):
    refuse = "[ ! -e failing ] || { echo EIO >&2; exit 1; }"
    hdd = launch(scripted_disk(
        image, flush=refuse, zero=refuse,
        pwrite=f"{refuse}; dd bs=1M conv=notrunc status=none of=hdd.img seek=$4 oflag=seek_bytes"))
    server = make_cache(hdd=hdd.uri).serve(policy="lru", mode="writearound")
    model, client = Model(image), server.connect()
    (folder / "failing").touch()
    assert_fails(client.pwrite, bytes(2 * BLOCK), CLEAN)
    assert_fails(client.zero, 2 * BLOCK, CLEAN)
    assert server.ctl("drain", check=False).returncode, "its sync should fail"
    (folder / "failing").unlink()

    if rewritten:
        model.write(client, 2 * BLOCK, CLEAN)
    client.flush()
    model.read(client, 1000 * BLOCK, CLEAN)
    server.drain()
    server.stop()
    assert server.start().status()["cached_blocks"] == (1000 if rewritten else 998)


@pytest.mark.parametrize("load", ["around", "ahead", "whole block", "under a cached block"])
def test_a_bad_sector_that_no_client_asks_for_is_visited_once(make_cache, launch, image, folder,
                                                              load):
    bad = CLEAN + 31 * BLOCK + 3584
    hdd = launch(scripted_disk(image, before_read=(
        f"[ $4 -gt {bad} ] || [ $(($4 + $3)) -le {bad} ] || {{ echo >>visits; exit 1; }}")))
    settings = {"around": {"read_around": "256K"},
                "ahead": {"sequential": "16K", "read_around": "8K"}}.get(load, {})
    server = make_cache(hdd=hdd.uri).serve(**KEEP_DIRTY, **settings)
    model, client = Model(image), server.connect()
    block = bad - bad % BLOCK
    if load == "whole block":
        reads = [(512, block + index % 7 * 512) for index in range(20)]
    elif load == "under a cached block":
        model.write(client, BLOCK, block)
        reads = [((2 * reach + 1) * BLOCK, block - reach * BLOCK) for reach in range(1, 20)]
    else:
        reads = [(BLOCK, at) for at in range(CLEAN, CLEAN + 64 * BLOCK, BLOCK) if at != block]
    for length, offset in reads:
        model.read(client, length, offset)
    assert (folder / "visits").read_text() == "\n"
    assert 512 <= server.status()["hdd_avoided_bytes"] <= 256 * KIB


def test_status_warns_of_an_hdd_that_fails_reads(make_cache, launch, image):
    hdd = launch(scripted_disk(image, before_read=(
        f"[ $4 -gt {CLEAN} ] || [ $(($4 + $3)) -le {CLEAN} ] || exit 1")))
    server = make_cache(hdd=hdd.uri).serve(policy="lru", read_around="64K")
    assert "WARNING" not in server.ctl("status").stdout
    server.connect().pread(BLOCK, CLEAN + BLOCK)
    avoided = server.status()["hdd_avoided_bytes"]
    warning = " ".join(server.ctl("status").stdout.partition("WARNING")[2].split())
    assert f"read errors within {avoided // KIB} KiB" in warning and "smartctl" in warning
