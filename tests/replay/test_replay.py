"""The virtual-time replay, and the plugin that serves the same two disk models to a guest."""
import json
import random

import nbd
import pytest

from tests.lab.rig.build import BUILD, GIB, MIB, run
from tests.lab.rig.disks import counted_disk
from tests.lab.rig.images import sparse_image
from tests.lab.rig.nbdkit import Nbdkit

CONNECT = f"2024-05-01 12:00:00.000000 connection=1 Connect export=\"\" size={GIB:#x}\n"


def replay(*arguments):
    return json.loads(run(BUILD / "replay", *arguments).stdout)


def recording(folder, *lines):
    """Each line is (seconds, text)."""
    path = folder / "load.log"
    path.write_text(CONNECT + "".join(f"2024-05-01 12:00:{time:09.6f} connection=1 {text}\n"
                                      for time, text in lines))
    return path


def test_a_trace_gives_the_same_figures_each_time_and_they_add_up(folder):
    chance = random.Random(1)
    trace = folder / "t.spc"
    trace.write_text("".join(f"0,{chance.randrange(3000) * 800},4096,{chance.choice('rw')},0\n"
                             for _ in range(6000)))
    arguments = trace, "--ssd-mb", 4, "policy=lru", "read-around=0"
    result = replay(*arguments, "--io-log", folder / "io")
    assert result == replay(*arguments)
    assert result["requests"] == 6000 and result["read_hits"] and not result["checksum_errors"]
    assert result["flash_write_mb"] > result["ssd_write_mb"] > 4
    assert result["threads"]["drain"]["hdd_writes"]
    operations = [line.split() for line in (folder / "io").read_text().splitlines()]
    for disk, key, unit in ("hdd", "hdd_busy_s", 1e3), ("ssd", "flash_write_mb", MIB):
        cost = sum(float(words[6]) for words in operations if words[2] == disk)
        assert cost / unit == pytest.approx(result[key], abs=0.06)
    assert replay(*arguments, "--model", "hdd")["hdd_busy_s"] > result["hdd_busy_s"]


def test_every_kind_of_request_in_a_real_log_is_replayed(folder):
    with Nbdkit("--filter=log", "memory", "1G", f"logfile={folder}/log") as server:
        client = server.connect()
        client.pwrite(bytes(8192), MIB)
        client.pwrite(bytes(4096), 2 * MIB, nbd.CMD_FLAG_FUA)
        client.flush()
        client.pread(8192, MIB)
        client.trim(4096, MIB)
        client.zero(4096, MIB + 4096)
        client.pread(8192, MIB)
        server.stop()
    result = replay("--recording", folder / "log", "--pauses", 0)
    expected = dict(requests=7, flushes=2, write_misses=3, read_hits=2, read_misses=2)
    assert {key: result[key] for key in expected} == expected


@pytest.mark.parametrize("order, overlaps", [("1 2 -1 -2", True), ("1 -1 2 -2", False)])
def test_a_recording_keeps_its_overlap(folder, order, overlaps):
    load = recording(folder, *(
        (0, f"Read id={n} offset={n * 256 * MIB:#x} count={MIB:#x} ..." if n > 0
         else f"...Read id={-n} return=0") for n in map(int, order.split())))
    replay("--recording", load, "--ssd-mb", 0, "--io-log", folder / "io",
           "--request-us", 0, "--operation-us", 0, "--kib-ns", 0)
    first, second = (line.split()[0] for line in (folder / "io").read_text().splitlines()
                     if "hdd read" in line)
    assert (first == second) == overlaps


def test_a_recording_keeps_its_pauses(folder):
    load = recording(folder, (0, "Flush id=1 ..."), (5, "...Flush id=1 return=0"),
                     (25, "Flush id=2 ..."))
    assert replay("--recording", load)["replay_s"] == 20
    assert replay("--recording", load, "--pauses", 10)["replay_s"] == 2


@pytest.mark.parametrize("line, fault", [
    (f"Read id=1 offset={GIB:#x} count=0x200 ...", "outside the size"),
    ("Write id=1 offset=0x0 count=", "lacks one of its numbers"),
    ("...Read id=1 return=0", "answers no request"),
    ("Disconnect transactions=0", "no requests")])
def test_a_bad_recording_is_refused_with_its_line(folder, line, fault):
    result = run(BUILD / "replay", "--recording", recording(folder, (0, line)), check=False)
    assert result.returncode == 1 and "load.log:2: " in result.stderr and fault in result.stderr


def test_the_plugin_counts_the_time_of_cached_writes_by_the_flush(folder):
    with counted_disk(sparse_image(folder / "hdd", GIB), "model=drive",
                      f"stats={folder}/stats") as disk:
        client = disk.connect()
        for index in range(9):
            client.pwrite(bytes(1_000_000), index * 1_000_000)
        client.flush()
        assert json.loads((folder / "stats").read_text())["busy_s"] == 0.05


def test_the_plugin_counts_flash_writes_and_takes_trims(folder):
    with counted_disk(sparse_image(folder / "ssd", MIB), "model=ssd",
                      f"stats={folder}/stats") as disk:
        client = disk.connect()
        for step in client.flush, lambda: None, lambda: client.trim(4096, 0), client.flush:
            client.pwrite(b"x" * 512, 0)
            step()
        # Only the third write finds its page still in the SSD's buffer.
        assert json.loads((folder / "stats").read_text())["flash_bytes"] == 3 * 4096
