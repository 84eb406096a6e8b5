"""A test's SSD and HDD, and what can be done to them."""
import os
import zlib

import pytest

from tests.lab.rig.build import MIB, hybridctl
from tests.lab.rig.nbdkit import StartRefused
from tests.lab.rig.server import Server

# Settings under which every write is cached, and stays dirty until the cache fills.
KEEP_DIRTY = {"policy": "lru", "idle_delay": 0, "dirty_high": 100}


class Cache:
    """`ssd` and `hdd` are paths, or for the HDD a URI. A test may point them elsewhere."""

    def __init__(self, ssd, hdd, state_dir, launch):
        self.ssd, self.hdd, self.state_dir = ssd, hdd, state_dir
        self._launch = launch

    def ctl(self, command, *words, **options):
        """Runs hybridctl on the stopped cache."""
        return hybridctl(command, "--ssd", self.ssd, "--hdd", self.hdd, *words, **options)

    def serve(self, **settings):
        """Takes Server's arguments."""
        defaults = {"ssd": self.ssd, "hdd": self.hdd, "state_dir": self.state_dir}
        return self._launch(Server(**{**defaults, **settings}))

    def refused(self, **settings):
        """Requires that the start fails and changes neither image. Returns the message."""
        before = self.digests()
        with pytest.raises(StartRefused) as refusal:
            self.serve(**settings)
        assert self.digests() == before, "a refused start wrote to a disk"
        return str(refusal.value)

    def digests(self):
        return [digest(disk) for disk in (self.ssd, self.hdd) if os.path.exists(disk)]


def digest(path):
    value = 0
    with open(path, "rb") as image:
        while chunk := image.read(MIB):
            value = zlib.crc32(chunk, value)
    return value


def read_at(path, length, offset):
    with open(path, "rb") as image:
        return os.pread(image.fileno(), length, offset)


def write_at(path, data, offset):
    with open(path, "r+b") as image:
        os.pwrite(image.fileno(), data, offset)
        os.fsync(image.fileno())


def flip_bit(path, offset):
    write_at(path, bytes([read_at(path, 1, offset)[0] ^ 0x10]), offset)
