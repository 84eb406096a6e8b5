"""Real filesystems on /dev/nbd0. The scripts in tests/guest/ hold the checks."""
import platform

import pytest

from tests.lab.rig.build import MIB, ROOT, run
from tests.lab.rig.images import sparse_image

pytestmark = [pytest.mark.guest,
              pytest.mark.skipif(platform.machine() != "x86_64", reason="the guest is x86-64")]


def run_in_guest(folder, script, ssd_size, hdd_size, *arguments):
    job = folder / "job"
    job.write_text(f"exec bash /run/source/tests/guest/{script} {' '.join(arguments)}\n")
    disks = sparse_image(folder / "ssd", ssd_size), sparse_image(folder / "hdd", hdd_size)
    print(run(ROOT / "tests/guest/run", job, *disks).stdout)


@pytest.mark.parametrize("filesystem", ["ext4", "xfs"])
def test_the_drained_hdd_holds_the_same_files(folder, filesystem):
    run_in_guest(folder, "filesystem.sh", 16 * MIB, 320 * MIB, filesystem)


def test_signals_to_a_writer_leave_an_instance_mounted(folder):
    run_in_guest(folder, "signals.sh", 64 * MIB, 128 * MIB)


def test_an_instance_stops_safely_without_tmp_or_a_list_of_mounts(folder):
    run_in_guest(folder, "stop.sh", 16 * MIB, 64 * MIB)


def test_ext4_and_sqlite_survive_a_killed_server(folder):
    run_in_guest(folder, "sqlite.sh", 16 * MIB, 128 * MIB)
