"""The cache over an NBD server that fails, restarts and sets limits."""
import concurrent.futures
import shlex
import shutil

import nbd
import pytest

from tests.lab.rig.build import KIB, MIB, PLUGIN, preload, run
from tests.lab.rig.images import filled_image
from tests.lab.rig.waiting import PATIENCE_S, wait_for
from tests.support.cache import KEEP_DIRTY, read_at, write_at
from tests.support.mishaps import assert_fails
from tests.support.model import Model, assert_same
from tests.support.scripted import COPY, scripted_disk

# This filter keeps unflushed writes in a temporary file, so killing the server loses them.
FORGETFUL = ("--filter=cache", "cache=writeback")
PATIENT = {"hdd_timeout": f"{PATIENCE_S:.0f}s"}


@pytest.fixture
def image(folder):
    return filled_image(folder / "remote.img", 32 * MIB)


@pytest.mark.concurrent
@pytest.mark.parametrize("mode, extras", [
    ("writeback", FORGETFUL),
    ("writethrough", FORGETFUL),
    ("writearound", ("--filter=fua", *FORGETFUL)),  # the filter hides FUA
], ids=["writeback", "writethrough", "no-fua"])
def test_server_is_killed_under_load(make_cache, nbdkit, image, mode, extras):
    model = Model(image)
    remote = nbdkit("file", image, *extras)
    cache = make_cache(hdd=remote.uri)
    server = cache.serve(policy="lru", mode=mode, dirty_high=10, dirty_low=5, **PATIENT)
    clients = [server.connect() for _ in range(4)]

    def hdd_writes():
        return server.status()["hdd_write_bytes"]

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        while server.log().count("lost the link") < 5:
            load = pool.submit(model.exercise, clients, 100)
            while not load.done():
                before = hdd_writes()
                wait_for(lambda: load.done() or hdd_writes() > before + MIB, "writes to the HDD")
                remote.kill()
                remote.start()
            load.result()

    clients[0].flush()
    model.verify(clients[0])
    server.drain()
    assert not server.status()["writes_lost"]
    remote.kill()
    model.verify_image(image)


def test_blocks_stay_dirty_if_the_server_dies_before_their_flush(make_cache, launch, image, folder):
    model = Model(image)
    volatile, fuse = folder / "volatile.img", folder / "fuse"
    shutil.copy(image, volatile)
    remote = launch(scripted_disk(volatile, flush="if [ -e fuse ]; then kill -9 $(cat fuse); "
                                  f"else {COPY} if={volatile.name} of={image.name}; fi"))
    server = make_cache(hdd=remote.uri).serve(**KEEP_DIRTY, **PATIENT)
    model.write(server.connect(), 256 * KIB, 2 * MIB)

    fuse.write_text(str(remote.process.pid))
    server.set(mode="writethrough")
    wait_for(lambda: not remote.is_running(), "the server to die")
    fuse.unlink()
    shutil.copy(image, volatile)
    remote.start()
    server.wait_status(lambda status: status["dirty_blocks"] == 0)
    remote.kill()
    model.verify_image(image)


def test_a_zero_outlasts_a_link_that_is_lost_under_a_flusher(make_cache, launch, image, folder):
    model, fuse = Model(image), folder / "fuse"
    remote = launch(scripted_disk(image, flush="[ ! -e fuse ] || kill -9 $(cat fuse)"))
    server = make_cache(hdd=remote.uri).serve(**KEEP_DIRTY, **PATIENT)
    client, zeroed = server.connect(), 3 * MIB + 64 * KIB
    model.read(client, 4 * KIB, zeroed)
    model.write(client, 4 * KIB, 2 * MIB + 64 * KIB)
    fuse.write_text(str(remote.process.pid))
    server.set(dirty_low=0, dirty_high=0)
    wait_for(lambda: not remote.is_running(), "the server to die")
    fuse.unlink()

    model.write(client, 4 * KIB, zeroed + 4 * KIB)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        zeroing = pool.submit(model.zero, client, 8 * KIB, zeroed)
        server.wait_status(lambda status: status["cached_blocks"] < 3)  # the clean one goes first
        remote.start()
        zeroing.result()
    server.drain()
    model.verify_image(image)


@pytest.mark.parametrize("first_sync", ["works", "fails"])
@pytest.mark.parametrize("writer", ["client", "flusher"])
def test_an_ignored_trim_settles_what_a_failed_write_left(make_cache, launch, image, folder, writer,
                                                          first_sync):
    volatile, broken = folder / "volatile.img", folder / "broken"
    shutil.copy(image, volatile)
    remote = launch(scripted_disk(
        volatile, trim=":", can_fua="echo native",
        pwrite=f"{COPY} of={volatile.name} seek=$4 oflag=seek_bytes && [ ! -e broken ]",
        flush="[ ! -e broken ] && ! rm fuse 2>/dev/null && "
              f"{COPY} if={volatile.name} of={image.name}"))
    mode = "writearound" if writer == "client" else "writeback"
    server = make_cache(hdd=remote.uri).serve(mode=mode, **KEEP_DIRTY)
    client, data, offset = server.connect(), b"x" * 4 * KIB, 2 * MIB + 64 * KIB
    broken.touch()
    if writer == "client":
        assert_fails(client.pwrite, data, offset)
    else:
        client.pwrite(data, offset)
        assert server.ctl("drain", check=False).returncode
    broken.unlink()
    if first_sync == "fails":
        (folder / "fuse").touch()

    client.trim(len(data), offset)
    client.flush()
    assert client.pread(len(data), offset) == data
    assert_same(read_at(image, len(data), offset), data)


def test_a_write_through_keeps_a_dirty_block_until_a_good_sync(make_cache, launch, image, folder):
    model = Model(image)
    remote = launch(scripted_disk(image, flush="[ ! -e broken ]"))
    server = make_cache(hdd=remote.uri).serve(**KEEP_DIRTY)
    client, offset = server.connect(), 2 * MIB + 64 * KIB
    model.write(client, 4 * KIB, offset)
    # The flusher backs off, which leaves the block to the client.
    (folder / "broken").touch()
    server.set(mode="writethrough")
    server.wait_status(lambda status: status["hdd_errors"] >= 4)
    assert_fails(client.pwrite, bytes(4 * KIB), offset)
    assert server.status()["dirty_blocks"] == 1
    model.read(client, 4 * KIB, offset)
    (folder / "broken").unlink()
    model.write(client, 4 * KIB, offset)
    assert server.status()["dirty_blocks"] == 0
    model.verify_image(image)


def test_a_drain_waits_for_a_write_that_will_leave_a_dirty_block(make_cache, launch, folder):
    """The write stalls at the disk's last sector, which is no whole block and so is not cached."""
    image, gate = filled_image(folder / "remote.img", 8 * MIB + 512), folder / "gate"
    model = Model(image)
    remote = launch(scripted_disk(
        image, thread_model="echo parallel",
        pwrite="touch arrived; while [ -e gate ]; do sleep 0.05; done; "
               f"{COPY} of={image.name} seek=$4 oflag=seek_bytes"))
    server = make_cache(hdd=remote.uri).serve(**KEEP_DIRTY, **PATIENT)
    gate.touch()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        try:
            writing = pool.submit(model.write, server.connect(), 4 * KIB + 512, 8 * MIB - 4 * KIB)
            wait_for((folder / "arrived").exists, "the write to reach the HDD")
            draining = pool.submit(server.drain)
            assert not concurrent.futures.wait([draining], timeout=1).done
        finally:
            gate.unlink()
        writing.result()
        draining.result()
    model.verify_image(image)


@pytest.mark.parametrize("outage", ["killed", "silent"])
def test_hits_go_on_while_the_link_is_down(make_cache, nbdkit, image, outage):
    model = Model(image)
    # Flushes reach the file, but do not sync it: on a busy disk that could outlast the timeout.
    remote = nbdkit("file", image, *FORGETFUL, "--filter=fua", "fuamode=discard")
    server = make_cache(hdd=remote.uri).serve(hdd_timeout="3s", **KEEP_DIRTY)
    client = server.connect()
    model.read(client, 64 * KIB, 2 * MIB)
    model.write(client, 64 * KIB, 3 * MIB)
    server.wait_status(lambda status: status["cached_blocks"] == 32)

    if outage == "killed":
        remote.kill()
    else:
        remote.freeze()
    try:
        with pytest.raises(nbd.Error, match="Input/output error"):
            client.pread(4096, 20 * MIB)
        model.read(client, 64 * KIB, 2 * MIB)
        model.read(client, 64 * KIB, 3 * MIB)
        model.write(client, 64 * KIB, 4 * MIB)
        client.flush()
        assert server.ctl("drain", check=False).returncode
        assert server.status()["dirty_blocks"] == 32
    finally:
        remote.kill()

    remote.start()
    wait_for(lambda: server.ctl("drain", check=False).returncode == 0, "a drain")
    model.verify(client)
    remote.kill()
    model.verify_image(image)


def test_stop_does_not_wait_for_the_link(make_cache, nbdkit, image):
    model = Model(image)
    remote = nbdkit("file", image, *FORGETFUL)
    cache = make_cache(hdd=remote.uri)
    server = cache.serve(hdd_timeout="3600s", **KEEP_DIRTY)
    model.write(server.connect(), 4 * MIB, 2 * MIB)
    remote.kill()
    server.set(dirty_low=0, dirty_high=1)
    wait_for(lambda: "lost the link" in server.log(), "a flusher to find the link down")
    server.stop()

    assert "cannot connect to the HDD" in cache.refused()
    remote.start()
    cache.ctl("drain")
    remote.kill()
    model.verify_image(image)


@pytest.mark.parametrize("least, most", [("4K", "64K"), ("64K", "128K")])
def test_block_size_limits(make_cache, nbdkit, image, least, most):
    model = Model(image)
    remote = nbdkit("--filter=blocksize-policy", "file", image, "blocksize-error-policy=error",
                    f"blocksize-minimum={least}", "blocksize-preferred=64K",
                    f"blocksize-maximum={most}")
    server = make_cache(hdd=remote.uri).serve(policy="lru")
    clients = [server.connect() for _ in range(3)]
    for mode in ("writeback", "writearound"):
        server.set(mode=mode)
        model.exercise(clients, 50)
    model.verify(clients[0])
    server.drain()
    assert server.status()["hdd_errors"] == 0
    model.verify_image(image)


def btrfs_image(path):
    run("mkfs.btrfs", "--quiet", "--nodiscard", filled_image(path, 128 * MIB))
    return path


def ntfs_image(path):
    """Its master file table is moved away from the start, as Windows places it."""
    cluster, field, place = 4 * KIB, 48, 6 * MIB
    run("mkntfs", "--quiet", "--fast", "--force", "-c", cluster, filled_image(path, 128 * MIB))
    table = int.from_bytes(read_at(path, 8, field), "little") * cluster
    write_at(path, read_at(path, 64 * KIB, table), place)
    write_at(path, (place // cluster).to_bytes(8, "little"), field)
    return path


@pytest.mark.parametrize("make_image", [btrfs_image, ntfs_image])
def test_a_filesystem_is_known_by_its_uuid(make_cache, nbdkit, folder, make_image):
    """Only the UUID shows that a disk is the same, once nearly all of it has changed."""
    image = make_image(folder / "remote.img")
    cache = make_cache(hdd=nbdkit("file", image).uri)
    server = cache.serve(**KEEP_DIRTY)
    server.connect().pwrite(b"dirty", 30 * MIB)
    server.stop()
    write_at(image, b"changed" * (17 * MIB), 7 * MIB)
    assert "written without the cache" in cache.refused()


def test_a_cache_that_recorded_no_uuid_still_opens(make_cache, launch, folder):
    """Version 1.0.0 probed only the first 64 KiB, and the superblock of btrfs follows them."""
    image = btrfs_image(folder / "remote.img")
    remote = launch(scripted_disk(image, f"[ ! -e blind ] || [ $4 != {64 * KIB} ] || exit 1"))
    (folder / "blind").touch()
    cache = make_cache(hdd=remote.uri)
    server = cache.serve(**KEEP_DIRTY)
    server.connect().pwrite(b"dirty", 30 * MIB)
    server.stop()
    (folder / "blind").unlink()
    server.start()
    assert server.status()["dirty_blocks"] == 1
    assert server.connect().pread(5, 30 * MIB) == b"dirty"


def test_read_only_export_is_refused(make_cache, nbdkit, image):
    assert "is read-only" in make_cache(hdd=image).refused(hdd=nbdkit("-r", "file", image).uri)


def test_relative_socket_after_a_fork(make_cache, nbdkit, image, folder):
    """With --run, nbdkit forks after it has opened the disks."""
    remote = nbdkit("file", image)
    cache = make_cache(hdd=remote.uri)
    copy = folder / "copy.img"
    run("env", *(f"{key}={value}" for key, value in preload().items()),
        "nbdkit", "-U", "-", PLUGIN, f"ssd={cache.ssd}", f"state-dir={cache.state_dir}",
        f"hdd=nbd+unix:///?socket={remote.socket.name}",
        "--run", f'env -u LD_PRELOAD nbdcopy "$uri" {shlex.quote(str(copy))}',
        cwd=remote.folder)
    Model(image).verify_image(copy)
