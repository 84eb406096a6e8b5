"""The plugin on block devices, and on systems that forbid io_uring or O_DIRECT."""
import concurrent.futures
import ctypes
import errno
import os
import pathlib
import struct

import nbd
import pytest

from tests.lab.rig.build import KIB, MIB, run
from tests.lab.rig.images import filled_image, sparse_image
from tests.support.cache import KEEP_DIRTY
from tests.support.mishaps import assert_fails
from tests.support.model import Model


def assert_serves(cache, server, requests=60):
    """Random I/O matches the model through the cache, and then on the drained HDD."""
    hdd = pathlib.Path(cache.hdd)
    model = Model(hdd)
    model.exercise([server.connect() for _ in range(3)], requests)
    model.verify(server.connect())
    assert server.status()["ssd_write_bytes"] > 0
    server.drain()
    server.stop()
    model.verify_image(hdd)


def run_or_skip(*command):
    result = run(*command, check=False)
    if result.returncode:
        pytest.skip(f"{command[0]} is not possible here: {result.stderr.strip()}")


def read_if_open(path):
    try:
        return path.read_text()
    except FileNotFoundError:
        return ""


def forbid_io_uring():
    """As a container does, for the calling thread and what it starts."""
    load_word, jump_if_equal, verdict, io_uring_setup = 0x20, 0x15, 0x06, 425
    with_errno, allow = 0x50000, 0x7fff0000
    set_seccomp, set_no_new_privileges, filter_mode = 22, 38, 2
    rules = [(load_word, 0, 0, 0), (jump_if_equal, 0, 1, io_uring_setup),
             (verdict, 0, 0, with_errno | errno.EPERM), (verdict, 0, 0, allow)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in rules))
    program = struct.pack("HP", len(rules), ctypes.addressof(code))
    prctl = ctypes.CDLL(None).prctl
    assert prctl(set_no_new_privileges, *map(ctypes.c_ulong, (1, 0, 0, 0))) == 0
    assert prctl(set_seccomp, ctypes.c_ulong(filter_mode), program) == 0


@pytest.fixture
def small_cache(make_cache):
    return make_cache(hdd=24 * MIB + 512, filled=True)


def test_fallbacks_can_be_chosen(small_cache):
    server = small_cache.serve(policy="lru", io_uring="off", direct="off")
    process = pathlib.Path(f"/proc/{server.process.pid}")
    assert not [info for info in process.glob("fdinfo/*") if "SqMask" in read_if_open(info)]
    assert_serves(small_cache, server)


def test_forbidden_io_uring(small_cache):
    # The thread stays, since the server exits with the thread that started it.
    with concurrent.futures.ThreadPoolExecutor(1, initializer=forbid_io_uring) as confined:
        server = confined.submit(small_cache.serve, policy="lru").result()
        assert_serves(small_cache, server)
    assert server.log().count("io_uring is not available") == 2


@pytest.fixture
def ram(folder, cleanup):
    """A ramfs, which has neither O_DIRECT nor fallocate."""
    path = folder / "ram"
    path.mkdir()
    run_or_skip("mount", "-t", "ramfs", "ramfs", path)
    cleanup.callback(run, "umount", "--lazy", path)
    return path


def test_filesystem_without_direct_io(make_cache, ram):
    cache = make_cache(ssd=sparse_image(ram / "ssd", 16 * MIB),
                       hdd=filled_image(ram / "hdd", 24 * MIB))
    server = cache.serve(policy="lru")
    assert_serves(cache, server)
    assert server.log().count("O_DIRECT is not available") == 2


@pytest.mark.concurrent
@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
@pytest.mark.parametrize("ssd_sector, hdd_sector", [(4096, 512), (512, 4096)])
def test_sector_sizes_differ(make_cache, loop_device, folder, ssd_sector, hdd_sector, mode):
    ssd = loop_device(sparse_image(folder / "ssd", 16 * MIB), "--sector-size", ssd_sector)
    hdd = loop_device(filled_image(folder / "hdd", 24 * MIB + hdd_sector),
                      "--sector-size", hdd_sector)
    cache = make_cache(ssd=ssd, hdd=hdd)
    assert_serves(cache, cache.serve(policy="lru", mode=mode))
    cache.ctl("check")


def test_zero_and_trim_reach_a_block_device(make_cache, loop_device, folder):
    image = filled_image(folder / "hdd", 24 * MIB)
    model = Model(image)
    cache = make_cache(hdd=loop_device(image, "--sector-size", 4096))
    server = cache.serve(**KEEP_DIRTY)
    client = server.connect()
    model.zero(client, 4 * MIB + 700, MIB + 300, nbd.CMD_FLAG_NO_HOLE)
    model.zero(client, 4 * MIB + 700, 6 * MIB + 300)
    client.trim(8 * MIB, 12 * MIB)
    model.data[12 * MIB:20 * MIB] = bytes(8 * MIB)
    server.drain()
    server.stop()
    model.verify_image(image)
    assert image.stat().st_blocks * 512 < 13 * MIB


def test_a_refused_zero_keeps_an_unflushed_write(make_cache, loop_device, ram):
    image = sparse_image(ram / "hdd", 24 * MIB)
    model = Model(image)
    server = make_cache(hdd=loop_device(image)).serve(direct="off", mode="writearound")
    client = server.connect()
    model.write(client, 64 * KIB, 2 * MIB)
    assert_fails(client.zero, 64 * KIB, 2 * MIB, nbd.CMD_FLAG_FAST_ZERO, code=errno.ENOTSUP)
    client.flush()
    model.verify(client)
    model.verify_image(image)


@pytest.mark.parametrize("direct", ["on", "off"])
def test_a_disk_that_zeroes_quickly_takes_a_fast_zero(make_cache, loop_device, folder, direct):
    image = filled_image(folder / "hdd", 24 * MIB)
    model = Model(image)
    client = make_cache(hdd=loop_device(image)).serve(direct=direct).connect()
    model.zero(client, MIB, 2 * MIB, nbd.CMD_FLAG_FAST_ZERO)
    model.verify(client)


@pytest.mark.parametrize("verb", ["trim", "zero"])
@pytest.mark.parametrize("preallocated", ["never", "before the start", "while serving"])
def test_only_a_sparse_image_gives_space_back(make_cache, preallocated, verb):
    size = 24 * MIB
    cache = make_cache(hdd=size)

    def preallocate():
        with open(cache.hdd, "r+b") as image:
            os.posix_fallocate(image.fileno(), 0, size)

    if preallocated == "before the start":
        preallocate()
    client = cache.serve(mode="writearound").connect()
    if preallocated == "while serving":
        preallocate()
    client.pwrite(b"x" * (size // 2 if preallocated == "while serving" else size), 0)
    client.flush()
    for offset in 0, size // 2:
        getattr(client, verb)(size // 2, offset)
    client.flush()
    allocated = cache.hdd.stat().st_blocks * 512
    assert allocated < MIB if preallocated == "never" else allocated >= size
    assert verb == "trim" or not any(client.pread(MIB, 0))


@pytest.mark.parametrize("kind", ["file", "block"])
def test_second_server_is_refused(make_cache, loop_device, folder, kind):
    hdd = sparse_image(folder / "hdd", 24 * MIB)
    if kind == "block":
        hdd = loop_device(hdd)
    first, second = make_cache(hdd=hdd), make_cache(hdd=hdd)
    first.serve()
    assert f"HDD {hdd} is in use" in second.refused()


def test_mounted_hdd_is_refused(make_cache, loop_device, folder, cleanup):
    image = sparse_image(folder / "hdd", 24 * MIB)
    run("mkfs.ext4", "-q", image)
    cache = make_cache(hdd=image)
    device = loop_device(image)
    (folder / "mounted").mkdir()
    run_or_skip("mount", "-o", "ro", device, folder / "mounted")
    cleanup.callback(run, "umount", folder / "mounted")
    assert "unmount" in cache.refused(hdd=device)
    assert f"behind the loop device {device}" in cache.refused(hdd=image)


def test_read_only_disk_is_refused(make_cache, loop_device):
    cache = make_cache()
    assert "make it writable" in cache.refused(hdd=loop_device(cache.hdd, "--read-only"))


def test_overlapping_disks_are_refused(make_cache, loop_device, folder):
    image = sparse_image(folder / "disk", 64 * MIB)
    whole = loop_device(image)
    front = loop_device(image, "--sizelimit", 16 * MIB)
    back = loop_device(image, "--offset", 16 * MIB)
    across = loop_device(image, "--offset", 16 * MIB - 4 * KIB)
    for ssd, hdd in [(whole, image), (front, whole), (front, across)]:
        result = make_cache(ssd=ssd, hdd=hdd, formatted=False).ctl("format", "--force", check=False)
        assert result.returncode and "overlap" in result.stderr
    assert image.stat().st_blocks == 0
    make_cache(ssd=front, hdd=back)


def test_partitions_of_one_disk(make_cache, loop_device, folder):
    disk = loop_device(sparse_image(folder / "disk", 64 * MIB), "--partscan")
    first, second = (pathlib.Path(f"{disk}p{number}") for number in (1, 2))
    run_or_skip("addpart", disk, 1, 2048, 32768)
    run_or_skip("addpart", disk, 2, 34816, 65536)
    if not second.exists():
        pytest.skip("partitions get no device nodes here")
    result = make_cache(ssd=first, hdd=disk, formatted=False).ctl("format", "--force", check=False)
    assert result.returncode and "overlap" in result.stderr
    cache = make_cache(ssd=first, hdd=second)
    assert_serves(cache, cache.serve(policy="lru"), requests=20)
