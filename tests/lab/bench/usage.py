"""What a running server has used of the machine."""
import os
import re
from pathlib import Path

from tests.lab.rig.build import KIB
from tests.lab.rig.nbdkit import Nbdkit


def proc_file(server: Nbdkit, name: str) -> str:
    assert server.process
    return Path(f"/proc/{server.process.pid}/{name}").read_text()


def cpu_seconds(server: Nbdkit) -> float:
    """In user space and in the kernel. Other work on the machine changes it less than wall time."""
    user, system = proc_file(server, "stat").rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def resident_bytes(server: Nbdkit, peak: bool = False) -> int:
    found = re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", proc_file(server, "status"))
    assert found
    return int(found[1]) * KIB
