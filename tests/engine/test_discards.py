"""The SSD is told what is free, and it works the same whatever it makes of that."""
import os
from pathlib import Path

import pytest

from tests.lab.rig.build import KIB, MIB, run
from tests.lab.rig.images import filled_image, sparse_image
from tests.lab.rig.layout import Layout
from tests.support.cache import read_at, write_at
from tests.support.dirty import RANGES, SSD_SIZE, leave_dirty
from tests.support.model import Model

WARNING = "may still be readable"


@pytest.fixture
def make_ssd(folder, cleanup, loop_device):
    """make_ssd(kind) gives an SSD, and the file that holds its contents."""
    def make(kind):
        image = folder / "ssd.img"
        if "in memory" in kind:  # it could only discard by giving its space back
            memory = os.memfd_create("ssd")
            cleanup.callback(os.close, memory)
            image = Path(f"/proc/{os.getpid()}/fd/{memory}")
        elif "without discards" in kind:
            image = folder / "ramfs/ssd.img"
            image.parent.mkdir()
            if run("mount", "-t", "ramfs", "ramfs", image.parent, check=False).returncode:
                pytest.skip("cannot mount a ramfs")
            cleanup.callback(run, "umount", "--lazy", image.parent)
        (filled_image if "written" in kind else sparse_image)(image, SSD_SIZE)
        if "preallocated" in kind:
            run("fallocate", "--length", SSD_SIZE, image)
        return loop_device(image) if "device" in kind else image, image

    return make


def over_an_hdd(make_cache, ssd):
    cache = make_cache(ssd=ssd, hdd=16 * MIB, filled=True, formatted=False)
    cache.ctl("format", "--force")
    return cache


def allocated(image):
    return image.stat().st_blocks * 512


def churn(cache, is_discarded, after_each_round=lambda: None):
    """Writes the SSD over several times. Returns the model."""
    model, server = Model(cache.hdd), cache.serve(policy="lru")
    client = server.connect()
    for _ in range(2):
        for offset in range(0, model.size, 256 * KIB):
            model.write(client, 256 * KIB, offset)
        model.exercise([client], requests=100)
        client.flush()
        after_each_round()
    server.wait_status(lambda status: bool(status["ssd_discard_bytes"]) == is_discarded)
    model.verify(client)
    status = server.status()
    assert status["checksum_errors"] == status["ssd_errors"] == 0 < status["cached_blocks"]
    server.stop()
    return model


def holds_client_data(image, model):
    contents = image.read_bytes()
    return any(model.data[at:at + 512] in contents
               for offset, length in RANGES for at in range(offset, offset + length, 4096))


@pytest.mark.parametrize("kind", ["file", "device"])
def test_format_discards_what_the_old_cache_held(make_cache, make_ssd, kind):
    ssd, image = make_ssd(kind)
    cache = over_an_hdd(make_cache, ssd)
    model = leave_dirty(cache)
    assert holds_client_data(image, model)
    cache.ctl("format", "--force")
    data = Layout(image).data
    assert not any(read_at(image, len(data), data.start))


def test_format_discards_what_a_smaller_map_will_never_use(make_cache):
    cache = make_cache(ssd=256 * MIB, hdd=512 * MIB)
    far = Layout(cache.ssd).data.stop - 4 * MIB
    write_at(cache.ssd, b"an earlier cache's data", far)
    cache.ctl("format", "--map-ram", "32K")
    assert far not in Layout(cache.ssd).data
    assert not any(read_at(cache.ssd, 4 * KIB, far))


def test_space_that_falls_free_is_given_back(make_cache):
    cache = make_cache(ssd=SSD_SIZE, hdd=16 * MIB, filled=True)
    server = cache.serve(policy="lru")
    server.warm(4 * MIB)
    assert allocated(cache.ssd) > 4 * MIB
    client = server.connect()
    client.trim(4 * MIB, 0)
    client.flush()
    server.wait_status(lambda status: status["ssd_discard_bytes"] > 3 * MIB)
    assert allocated(cache.ssd) < 2 * MIB


@pytest.mark.parametrize("kind", ["preallocated", "written", "preallocated in memory"])
def test_an_image_keeps_the_space_that_it_was_given(make_cache, make_ssd, kind):
    ssd, image = make_ssd(kind)

    def assert_allocated():
        assert allocated(image) >= SSD_SIZE

    cache = over_an_hdd(make_cache, ssd)
    assert_allocated()
    model = churn(cache, False, assert_allocated)
    assert_allocated()
    if kind == "written":  # a range that was zeroed would make each later write there slower
        with open(image, "rb") as file:
            assert file.seek(0, os.SEEK_HOLE) == SSD_SIZE
    cache.ctl("detach")
    assert_allocated()
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("kind", ["file without discards", "device without discards", "device"])
def test_an_ssd_works_whether_or_not_it_discards(make_cache, make_ssd, kind):
    cache = over_an_hdd(make_cache, make_ssd(kind)[0])
    model = churn(cache, True)
    assert "No damage" in cache.ctl("check").stdout
    cache.ctl("detach")
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("kind, stays", [
    ("file", False), ("preallocated", False), ("device", False), ("preallocated in memory", True),
    ("file without discards", True), ("device without discards", True)])
def test_detach_discards_the_data_or_says_that_it_stays(make_cache, make_ssd, kind, stays):
    ssd, image = make_ssd(kind)
    if kind == "preallocated":  # the tests' own folder may be in memory
        stays = run("fallocate", "--zero-range", "-l", 4096, image, check=False).returncode != 0
    cache = over_an_hdd(make_cache, ssd)
    model = leave_dirty(cache)
    assert holds_client_data(image, model)
    said = cache.ctl("detach").stdout
    assert (holds_client_data(image, model), WARNING in said) == (stays, stays)
    model.verify_image(cache.hdd)


@pytest.mark.parametrize("is_drained", [False, True])
def test_the_only_copy_of_abandoned_data_is_not_discarded(make_cache, is_drained):
    cache = make_cache(ssd=SSD_SIZE, hdd=8 * MIB, filled=True)
    model = leave_dirty(cache)
    if is_drained:
        cache.ctl("drain")
    said = cache.ctl("detach", "--abandon-dirty").stdout
    assert holds_client_data(cache.ssd, model) == (WARNING in said) == (not is_drained)
