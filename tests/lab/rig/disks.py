"""Disks to measure on."""
import contextlib
import tempfile
from pathlib import Path
from typing import Iterator

from tests.lab.rig.build import BUILD, hybridctl
from tests.lab.rig.nbdkit import Nbdkit
from tests.lab.rig.server import Server

MODEL = "a modelled 7200 rpm disk, with no write cache or read-ahead of its own"


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A folder in the build's, since /tmp is often RAM."""
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=BUILD) as folder:
        yield Path(folder)


def counted_disk(image: Path, *parameters: str) -> Nbdkit:
    return Nbdkit("--threads=32", BUILD / "tests/lab/rig/disk.so", f"file={image}", *parameters)


def modelled_hdd(image: Path, *parameters: str) -> Nbdkit:
    return counted_disk(image, "model=hdd", *parameters)


def new_cache(ssd: Path, hdd: object, settings: dict[str, object], *flags: str) -> Server:
    """Formats the SSD, with `flags` for hybridctl. The server has yet to start."""
    hybridctl("format", "--ssd", ssd, "--hdd", hdd, *flags)
    return Server((), None, ssd=ssd, hdd=hdd, **settings)
