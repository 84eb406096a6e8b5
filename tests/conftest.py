"""Fixtures for all tests. docs/internals/testing.md has an example."""
import contextlib
import itertools
import os
import shutil

import pytest

from tests.lab.rig.build import MIB, SANITIZER_EXIT, run
from tests.lab.rig.images import filled_image, sparse_image
from tests.lab.rig.nbdkit import Nbdkit
from tests.support.cache import Cache

os.environ["PATH"] += ":/usr/sbin:/sbin"
for variable, options in {
    "ASAN_OPTIONS": "allocator_may_return_null=1",
    "UBSAN_OPTIONS": "print_stacktrace=1",
    "TSAN_OPTIONS": "allocator_may_return_null=1:halt_on_error=1",
}.items():
    os.environ.setdefault(variable, f"exitcode={SANITIZER_EXIT}:{options}")


def pytest_collection_modifyitems(items):
    """The long tests go first, so that no core is left to finish them alone."""
    items.sort(key=lambda item: not item.get_closest_marker("guest"))


@pytest.fixture
def folder(tmp_path):
    """A folder that goes when the test ends, since images are large."""
    yield tmp_path
    shutil.rmtree(tmp_path, ignore_errors=True)


@pytest.fixture
def cleanup(folder):
    """An ExitStack that unwinds when the test ends, before its folder goes."""
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def launch(cleanup):
    """launch(server) starts an Nbdkit. If it still runs when the test ends, it must stop well."""
    def finish(server):
        try:
            server.stop()
        finally:
            log = server.log()
            server.close()
            print(log, end="")
        assert "Sanitizer" not in log and "runtime error" not in log

    def start(server):
        cleanup.callback(finish, server)
        return server.start()

    return start


@pytest.fixture
def nbdkit(launch):
    """nbdkit("file", path) serves any other plugin."""
    return lambda *arguments: launch(Nbdkit(*arguments))


@pytest.fixture
def make_cache(folder, launch):
    """Makes a formatted Cache. A disk is the size of a new image, or an existing path or URI."""
    numbers = itertools.count()

    def make(ssd=16 * MIB, hdd=64 * MIB, block_size="4K", filled=False, formatted=True):
        number = next(numbers)
        home = folder / f"cache{number}"
        (home / "state").mkdir(parents=True)
        if isinstance(ssd, int):
            ssd = sparse_image(home / "ssd.img", ssd)
        if isinstance(hdd, int):
            path = home / "hdd.img"
            hdd = filled_image(path, hdd, seed=number) if filled else sparse_image(path, hdd)
        cache = Cache(ssd, hdd, home / "state", launch)
        if formatted:
            cache.ctl("format", "--block-size", block_size)
        return cache

    return make


@pytest.fixture
def cache(make_cache):
    """A 16 MiB SSD with 4 KiB blocks, over 64 MiB of random bytes."""
    return make_cache(filled=True)


@pytest.fixture(params=["4K", "32K"], ids=["short entries", "long entries"])
def block_size(request):
    """Runs a test with an entry for each block, and again with a map that is too small for that."""
    return request.param


@pytest.fixture
def loop_device(cleanup):
    """loop_device(image, *losetup_flags) gives a block device, or skips the test."""
    def attach(image, *flags):
        result = run("losetup", "--find", "--show", *flags, image, check=False)
        if result.returncode:
            pytest.skip(f"no loop device: {result.stderr.strip()}")
        device = result.stdout.strip()
        cleanup.callback(run, "losetup", "--detach", device)
        return device

    return attach
