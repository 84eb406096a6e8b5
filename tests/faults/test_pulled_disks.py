"""Disks that are removed, cut short or out of space under a running server."""
import errno
import os

import nbd
import pytest

from tests.guest import test_guest
from tests.lab.rig.build import MIB, run
from tests.lab.rig.images import filled_image, sparse_image
from tests.support.mishaps import BLOCK, CLEAN, COUNT, DIRTY, assert_fails, populate

KINDS = ["block", "file"]


@pytest.fixture
def pullable(loop_device):
    """pullable(image, kind) gives a disk, and a function that takes it away."""
    def make(image, kind):
        disk = loop_device(image) if kind == "block" else image

        def pull():
            os.truncate(image, 0)
            if kind == "block":
                run("losetup", "--set-capacity", disk)

        return disk, pull

    return make


@pytest.mark.parametrize("mode, direct", [("writeback", "on"), ("writethrough", "on"),
                                          ("writethrough", "off")])
@pytest.mark.parametrize("kind", KINDS)
def test_service_goes_on_without_a_pulled_ssd(make_cache, pullable, folder, kind, mode, direct):
    ssd, pull = pullable(sparse_image(folder / "ssd", 8 * MIB), kind)
    cache = make_cache(ssd=ssd, hdd=16 * MIB, filled=True)
    model, server = populate(cache, dirty=False, mode=mode, direct=direct)
    client = server.connect()
    pull()
    for index in range(50):
        model.write(client, BLOCK, CLEAN + 2 * index * BLOCK)
        client.flush()
    assert server.status()["ssd_failed"]
    model.verify(client)
    model.verify_image(cache.hdd)
    assert server.log().count(f"the SSD {ssd} was removed or cut short") == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_pulled_hdd_is_not_called_full_and_dirty_data_stays(make_cache, pullable, folder, kind):
    image = filled_image(folder / "hdd", 16 * MIB)
    hdd, pull = pullable(image, kind)
    model, server = populate(make_cache(hdd=hdd))
    client = server.connect()
    pull()
    drain = server.ctl("drain", check=False)
    assert drain.returncode and "No space" not in drain.stderr
    assert server.status()["dirty_blocks"] == COUNT
    model.read(client, COUNT * BLOCK, DIRTY)
    assert_fails(client.pread, BLOCK, 2 * MIB)
    server.set(mode="writearound")
    assert_fails(client.pwrite, bytes(BLOCK), 2 * MIB)
    server.stop(check=False)
    assert "No such device" in server.log() and "No space" not in server.log()
    assert image.stat().st_size == 0


def test_a_block_device_that_is_out_of_space_is_not_given_up(make_cache, loop_device, folder,
                                                             cleanup):
    small = folder / "small"
    small.mkdir()
    if run("mount", "-t", "tmpfs", "-o", "size=8m", "small", small, check=False).returncode:
        pytest.skip("cannot mount a tmpfs")
    cleanup.callback(run, "umount", "--lazy", small)
    cache = make_cache(ssd=loop_device(sparse_image(small / "ssd", 8 * MIB)), filled=True)
    model, server = populate(cache)
    client = server.connect()
    run("dd", "if=/dev/zero", f"of={small}/ballast", "bs=4k", check=False)
    try:
        model.write(client, MIB, 20 * MIB, nbd.CMD_FLAG_FUA)
    except nbd.Error as error:  # or else the HDD has taken it
        assert error.errnum == errno.ENOSPC
    assert server.status()["ssd_errors"]
    (small / "ballast").unlink()
    model.write(client, MIB, 20 * MIB, nbd.CMD_FLAG_FUA)
    assert not server.status()["ssd_failed"]
    model.verify(client)


class TestInTheGuest:
    pytestmark = test_guest.pytestmark

    def test_ext4_outlives_an_ssd_pulled_off_the_bus(self, folder):
        test_guest.run_in_guest(folder, "pulled_ssd.sh", 16 * MIB, 64 * MIB)
