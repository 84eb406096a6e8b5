"""Disk images."""
import os
import random
from pathlib import Path

from tests.lab.rig.build import MIB


def sparse_image(path: Path, size: int) -> Path:
    with open(path, "wb") as image:
        image.truncate(size)
    return path


def filled_image(path: Path, size: int, seed: int = 0) -> Path:
    """An image of random bytes, on the disk: reading a hole would cost no I/O."""
    chance = random.Random(seed)
    noise = chance.randbytes(MIB)
    with open(path, "wb") as image:
        for offset in range(0, size, MIB):
            # A new substitution is as good as new noise, and ten times faster.
            image.write(noise[:size - offset].translate(bytes(chance.sample(range(256), 256))))
        image.flush()
        os.fsync(image.fileno())
    return path
