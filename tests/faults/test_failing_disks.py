"""Disks that fail, or fill up, under a running server."""
import errno
import fcntl
import os
import pathlib
import shutil

import nbd
import pytest

from tests.lab.rig.build import MIB, run
from tests.lab.rig.images import filled_image, sparse_image
from tests.support.cache import KEEP_DIRTY
from tests.support.cases import first
from tests.support.mishaps import BLOCK, CLEAN, COUNT, DIRTY, assert_fails, populate
from tests.support.model import Model
from tests.support.scripted import scripted_disk


class MortalDisk:
    """A file in memory. Sealing it fails the writes of whoever has it open, and needs no root."""

    def __init__(self, cleanup, image):
        self.image = image
        self.fd = os.memfd_create("disk", os.MFD_ALLOW_SEALING)
        cleanup.callback(os.close, self.fd)
        self.path = pathlib.Path(f"/proc/{os.getpid()}/fd/{self.fd}")
        self.path.write_bytes(image.read_bytes())

    def fail(self, reads=False):
        """What it held at this moment goes back to the image that it was made from."""
        fcntl.fcntl(self.fd, fcntl.F_ADD_SEALS, fcntl.F_SEAL_WRITE | fcntl.F_SEAL_GROW)
        self.image.write_bytes(self.path.read_bytes())
        if reads:
            os.ftruncate(self.fd, 0)


@pytest.fixture
def cache(make_cache):
    return make_cache(ssd=4 * MIB, hdd=16 * MIB, filled=True)


@pytest.fixture
def ssd(cache, cleanup):
    disk = MortalDisk(cleanup, cache.ssd)
    cache.ssd = disk.path
    return disk


def restart_with_the_ssd_back(cache, server, ssd, ending):
    server.kill() if ending == "kill" else server.stop(check=False)
    cache.ssd = ssd.image
    return cache.serve(**KEEP_DIRTY)


@pytest.mark.concurrent
@pytest.mark.parametrize("ending", first("stop", "kill"))
@pytest.mark.parametrize("reads", [False, True], ids=["writes fail", "all fails"])
@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_service_outlives_a_clean_ssd_which_returns_with_nothing_stale(cache, ssd, mode, reads,
                                                                       ending):
    model, server = populate(cache, dirty=False, mode=mode)
    ssd.fail(reads)
    clients = [server.connect() for _ in range(3)]
    model.read(clients[0], COUNT * BLOCK // 2, CLEAN)
    model.write(clients[0], COUNT * BLOCK, CLEAN)
    model.exercise(clients, requests=100)
    clients[0].flush()
    assert server.status()["ssd_failed"]
    model.verify_image(cache.hdd)

    server = restart_with_the_ssd_back(cache, server, ssd, ending)
    client = server.connect()
    model.read(client, COUNT * BLOCK, CLEAN)
    model.verify(client)
    status = server.status()
    assert status["cached_blocks"] > 0 and not status["ssd_failed"]


def test_when_the_ssd_dies_only_dirty_blocks_fail_and_they_return_with_it(cache, ssd):
    model, server = populate(cache)
    ssd.fail(reads=True)
    client = server.connect()
    model.read(client, COUNT * BLOCK, CLEAN)
    model.write(client, COUNT * BLOCK, CLEAN)
    assert_fails(client.pread, BLOCK, DIRTY)
    assert_fails(client.pwrite, bytes(BLOCK), DIRTY + BLOCK)
    model.write(client, BLOCK, DIRTY - BLOCK)
    model.read(client, 2 * BLOCK, DIRTY - 2 * BLOCK)
    client.flush()
    result = server.ctl("drain", check=False)
    assert result.returncode == 1 and "reconnect" in result.stderr

    server = restart_with_the_ssd_back(cache, server, ssd, "kill")
    assert server.status()["dirty_blocks"] == COUNT
    model.read(server.connect(), 6 * MIB, 8 * MIB)
    server.drain()
    model.verify_image(cache.hdd)


def test_dirty_blocks_are_rescued_from_an_ssd_that_still_reads(cache, ssd):
    model, server = populate(cache)
    server.stop()  # ends the run of small flushes, in which a write would wait in RAM
    server.start()
    ssd.fail()
    model.write(server.connect(), BLOCK, CLEAN)
    result = server.ctl("drain", check=False)
    assert result.returncode == 1 and "could not record" in result.stderr
    model.verify_image(cache.hdd)


def test_a_write_that_waits_in_ram_is_rescued_too(cache, ssd):
    model, server = populate(cache)
    ssd.fail()
    model.write(server.connect(), 512, CLEAN)
    result = server.ctl("drain", check=False)
    assert result.returncode == 1 and server.status()["writes_lost"]
    model.verify_image(cache.hdd)
    server.stop(check=False)


def test_with_nowhere_to_note_the_ssd_failure_the_hdd_is_not_written(cache, ssd):
    model, server = populate(cache, dirty=False)
    shutil.rmtree(cache.state_dir)
    cache.state_dir.write_text("a file in the folder's way")
    ssd.fail()
    client = server.connect()
    with pytest.raises(nbd.Error):
        client.pwrite(bytes(BLOCK), CLEAN)
    model.read(client, COUNT * BLOCK, CLEAN)
    assert server.status()["read_only"]
    server.stop(check=False)
    model.verify_image(cache.hdd)


def test_a_state_dir_that_cannot_be_written_is_named_at_the_start(cache, folder):
    (folder / "file").touch()
    for path, is_named in (folder / "not/yet/made", False), (folder / "file/below", True):
        cache.state_dir = path
        server = cache.serve()
        server.status()
        server.stop()
        assert (f"state-dir {path}" in server.log()) == is_named


def test_dirty_data_waits_for_an_hdd_that_fails_writes(make_cache, nbdkit, folder):
    image, trigger = filled_image(folder / "hdd.img", 16 * MIB), folder / "failing"
    hdd = nbdkit("--filter=error", "file", image, "error-pwrite-rate=1",
                 f"error-pwrite-file={trigger}")
    model, server = populate(make_cache(hdd=hdd.uri), image)
    trigger.touch()
    result = server.ctl("drain", check=False)
    assert result.returncode != 0 and f"{COUNT} blocks stay dirty" in result.stderr

    server.set(dirty_low=0, dirty_high=0)
    errors = server.status()["hdd_errors"]
    status = server.wait_status(lambda status: status["hdd_errors"] >= errors + 2)
    assert status["hdd_failing"] and status["dirty_blocks"] == COUNT
    client = server.connect()
    model.write(client, BLOCK, DIRTY, nbd.CMD_FLAG_FUA)
    model.read(client, COUNT * BLOCK, DIRTY)
    assert server.status()["hdd_errors"] < errors + 50, "retries do not back off"

    trigger.unlink()
    server.wait_status(lambda status: status["dirty_blocks"] == 0 and not status["hdd_failing"])
    model.verify_image(image)


def test_a_drain_gets_past_a_bad_area_of_the_hdd(make_cache, nbdkit, folder):
    image = filled_image(folder / "hdd.img", 16 * MIB)
    hdd = nbdkit("--filter=protect", "file", image, f"protect=0-{10 * MIB - 1}")
    cache = make_cache(hdd=hdd.uri)
    server = cache.serve(policy="lru", idle_delay=0, dirty_high=100)
    server.connect().pwrite(b"d" * (11 * MIB), 0)
    server.stop()
    result = cache.ctl("drain", check=False)
    assert result.returncode == 1 and "stay dirty" in result.stderr
    assert image.read_bytes()[10 * MIB:11 * MIB] == b"d" * MIB


def test_dirty_data_outlives_a_local_hdd_that_fails_writes(cache, cleanup):
    hdd = MortalDisk(cleanup, cache.hdd)
    cache.hdd = hdd.path
    model, server = populate(cache)
    hdd.fail()
    assert server.ctl("drain", check=False).returncode != 0
    assert server.status()["dirty_blocks"] == COUNT
    server.stop(check=False)
    assert cache.ctl("drain", check=False).returncode != 0
    cache.hdd = hdd.image
    cache.ctl("drain")
    model.verify_image(cache.hdd)


@pytest.fixture
def small_filesystem(folder, cleanup):
    path = folder / "small"
    path.mkdir()
    result = run("mount", "-t", "tmpfs", "-o", "size=40m", "small", path, check=False)
    if result.returncode:
        pytest.skip(f"cannot mount a tmpfs: {result.stderr.strip()}")
    cleanup.callback(run, "umount", "--lazy", path)
    return path


def fill(path):
    with pytest.raises(OSError) as failure:
        path.write_bytes(bytes(41 * MIB))
    assert failure.value.errno == errno.ENOSPC
    return path


@pytest.mark.parametrize("ending", first("none", "kill", "stop"))
@pytest.mark.parametrize("on_it", ["ssd", "hdd", "ssd and hdd"])
def test_a_full_filesystem_gives_enospc_and_loses_nothing(make_cache, small_filesystem, folder,
                                                          on_it, ending):
    ssd, hdd = (sparse_image((small_filesystem if name in on_it else folder) / name, size)
                for name, size in (("ssd", 8 * MIB), ("hdd", 24 * MIB)))
    cache = make_cache(ssd, hdd)
    model, server = populate(cache)
    ballast = fill(small_filesystem / "ballast")
    client, refused = server.connect(), None
    for offset in range(13 * MIB, 24 * MIB, 16 * BLOCK):
        try:
            model.write(client, 16 * BLOCK, offset, nbd.CMD_FLAG_FUA)
        except nbd.Error as error:
            assert error.errnum == errno.ENOSPC
            refused = offset
            break
    assert refused or on_it == "ssd"  # an HDD with room may take what the SSD cannot
    model.read(client, COUNT * BLOCK, DIRTY)

    if ending != "none":
        server.kill() if ending == "kill" else server.stop(check=False)
    ballast.unlink()
    client = (server if ending == "none" else server.start()).connect()
    model.write(client, 16 * BLOCK, refused or 0, nbd.CMD_FLAG_FUA)
    model.verify(client)
    assert not server.status()["ssd_failed"]
    server.drain()
    model.verify_image(hdd)


def test_a_full_filesystem_under_a_long_journal_loses_nothing(make_cache, small_filesystem):
    """Such a journal is given its space only as it is used."""
    cache = make_cache(sparse_image(small_filesystem / "ssd", 512 * MIB), 24 * MIB, filled=True)
    model, server = populate(cache)
    server.warm(model.size)
    server.stop()
    # Only the journal needs more space in this mode. Each write leaves a block, so none falls free.
    server = cache.serve(mode="writearound", **KEEP_DIRTY)
    client, ballast = server.connect(), fill(small_filesystem / "ballast")
    # Either a client or the committer's timer is the first to need that space.
    try:
        for offset in range(0, model.size, 16 * BLOCK):
            model.write(client, 15 * BLOCK, offset, nbd.CMD_FLAG_FUA)
    except nbd.Error as error:
        assert error.errnum == errno.ENOSPC
    server.wait_status(lambda status: status["ssd_errors"])
    ballast.unlink()
    model.write(client, 16 * BLOCK, offset, nbd.CMD_FLAG_FUA)
    assert not server.status()["ssd_failed"]
    server.kill()
    model.verify(server.start().connect())


def test_a_bad_sector_under_a_cached_block_spoils_no_neighbour(make_cache, launch, folder):
    image = filled_image(folder / "hdd.img", 16 * MIB)
    bad = CLEAN + 2 * BLOCK
    hdd = launch(scripted_disk(
        image, before_read=f"[ $4 -gt {bad} ] || [ $(($4 + $3)) -le {bad} ] || exit 1"))
    server = make_cache(hdd=hdd.uri).serve(**KEEP_DIRTY, read_around="8K")
    model, client = Model(image), server.connect()
    model.write(client, BLOCK, bad)
    model.read(client, BLOCK, CLEAN + 4 * BLOCK)
    # One read of the HDD passes over the bad sector and over the block that was read around.
    model.read(client, 8 * BLOCK, CLEAN)
    status = server.status()
    assert status["hdd_errors"] == status["prefetch_hits"] == 1
