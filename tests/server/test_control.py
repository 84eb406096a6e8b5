"""A running cache's control socket: status, top, set, drain, and clients that misbehave."""
import concurrent.futures
import os
import pty
import re
import shutil
import signal
import socket
import stat
import subprocess
import termios

import pytest

from tests.support.cache import KEEP_DIRTY
from tests.support.dirty import (DIRTY_BLOCKS, RANGES, damage_block, leave_dirty, small_cache,
                                 write_ranges)
from tests.lab.rig.build import BUILD, HYBRIDCTL, KIB, MIB, hybridctl, run
from tests.lab.rig.fio import fio_verify
from tests.lab.rig.waiting import PATIENCE_S
from tests.support.model import Model

pytestmark = pytest.mark.concurrent
MODES = ["writeback", "writethrough", "writearound", "passthrough"]
cache = pytest.fixture(small_cache, name="cache")


@pytest.fixture
def call(cleanup):
    """call(server, text) connects to the control socket and sends the text."""
    def connect(server, text=b""):
        caller = cleanup.enter_context(socket.socket(socket.AF_UNIX))
        caller.connect(str(server.control))
        caller.settimeout(PATIENCE_S)
        caller.sendall(text)
        return caller

    return connect


@pytest.fixture
def start(cleanup):
    """start(*words) runs hybridctl in the background."""
    def spawn(*words, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
        process = cleanup.enter_context(subprocess.Popen([HYBRIDCTL, *words], text=True, **pipes))
        cleanup.callback(process.kill)
        return process

    return spawn


@pytest.fixture
def slow_server(make_cache, nbdkit):
    """A server with 1920 scattered dirty blocks, over an HDD that is slow to write them."""
    cache = make_cache(hdd=16 * MIB)
    model, image = Model(cache.hdd), cache.hdd
    disk = nbdkit("--threads=16", "--filter=delay", "file", image, "delay-write=250ms")
    cache.hdd = disk.uri
    server = cache.serve(**KEEP_DIRTY)
    client = server.connect()
    for offset in range(MIB, 16 * MIB, 8 * KIB):
        model.write(client, 4 * KIB, offset)
    client.flush()

    def assert_nothing_lost():
        server.stop()
        disk.stop()
        cache.hdd = image
        cache.ctl("drain")
        model.verify_image(image)

    server.cache, server.assert_nothing_lost = cache, assert_nothing_lost
    return server


def choices(server, parameter):
    """The values that a refusal offers."""
    refusal = server.ctl("set", f"{parameter}=?", check=False).stderr
    return re.split(", | or ", re.search(r": use (.*) \(", refusal)[1])


# ---- status and top ----

def test_status_counts_what_clients_did(cache):
    server, model = cache.serve(**KEEP_DIRTY), Model(cache.hdd)
    write_ranges(server, model)
    client = server.connect()
    model.read(client, 12 * KIB, RANGES[0][0])
    model.read(client, 4 * KIB, 6 * MIB + 16 * KIB)
    status = server.status()
    expected = {"mode": "writeback", "policy": "lru", "block_size": 4096, "running": True,
                "cached_blocks": DIRTY_BLOCKS + 1, "dirty_blocks": DIRTY_BLOCKS, "read_hits": 3,
                "read_misses": 1, "write_hits": 0, "write_misses": DIRTY_BLOCKS,
                "hdd_read_bytes": 4096, "hdd_write_bytes": 0, "checksum_errors": 0,
                "ssd_failed": False, "read_latency_count": 2}
    assert {key: status[key] for key in expected} == expected
    assert status["capacity_blocks"] > 1000 and status["ssd_write_bytes"] > DIRTY_BLOCKS * 4096
    assert not any(isinstance(value, (dict, list)) for value in status.values())

    text = server.ctl("status").stdout
    for phrase in "16 KiB, hit rate 75.0%", "Dirty     72 KiB", "written per byte served", "99.9%":
        assert phrase in text
    metrics = server.ctl("status", "--prometheus").stdout
    assert f'\nhybrid_read_hits_total{{cache="{status["id"]}"}} 3\n' in metrics


@pytest.mark.unsanitized
def test_prometheus_output_passes_promtool(cache):
    promtool = shutil.which("promtool") or shutil.which(BUILD / "prometheus/promtool")
    if not promtool:
        pytest.skip("no promtool")
    run(promtool, "check", "metrics", input=cache.ctl("status", "--prometheus").stdout)
    server = cache.serve()
    server.connect().pread(4096, 0)
    run(promtool, "check", "metrics", input=server.ctl("status", "--prometheus").stdout)


def test_top_prints_frames_into_a_pipe(cache):
    leave_dirty(cache)
    text = cache.serve(**KEEP_DIRTY).ctl("top", "--interval=50ms", "--count=2").stdout
    assert len(re.findall(r"^Dirty +\[#\.+\] .* 72 KiB of", text, re.MULTILINE)) == 2
    assert "\033" not in text


@pytest.mark.parametrize("ending, status", [("key", 0), ("signal", 0), ("server", 1)])
def test_top_gives_the_terminal_back(cache, cleanup, start, ending, status):
    server = cache.serve()
    screen, terminal = (cleanup.enter_context(open(fd, "r+b", 0)) for fd in pty.openpty())
    before = termios.tcgetattr(terminal)
    top = start("top", "--control", server.control, stdin=terminal, stdout=terminal,
                env={**os.environ, "TERM": "xterm"})

    def read_until(text):
        seen = b""
        while text not in seen:
            seen += screen.read(1)

    read_until(b"q to quit")
    {"key": lambda: screen.write(b"q"), "signal": top.terminate, "server": server.stop}[ending]()
    read_until(b"\033[?1049l")
    assert top.wait(PATIENCE_S) == status
    assert termios.tcgetattr(terminal) == before


# ---- set ----

def test_every_policy_and_mode_is_switched_to_under_load(make_cache):
    """The load fits in the cache, so nothing has a reason to evict the blocks that are warm."""
    cache = make_cache(hdd=8 * MIB, filled=True)
    server, model = cache.serve(policy="lru"), Model(cache.hdd)
    client = server.connect()
    model.read(client, MIB, 6 * MIB)
    policies, admissions = choices(server, "policy"), choices(server, "admission")
    assert {"lru", "arc", "hzt"} <= set(policies) and choices(server, "mode") == MODES
    switches = [{"policy": policy, "mode": MODES[index % 4], "ram": f"{index % 3}M"}
                for index, policy in enumerate(policies)]
    switches += [{"policy": "lru", "admission": admission} for admission in admissions]

    def load():
        while switches:
            fio_verify(server.uri, size="2M", loops=2)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        loading = pool.submit(load)
        try:
            while switches:
                server.set(**switches[0])
                status = server.status()
                assert all(status[key] == switches[0][key] for key in switches[0].keys() - {"ram"})
                server.wait_status(lambda now: now["write_bytes"] > status["write_bytes"] + MIB / 4
                                   or loading.done())
                switches.pop(0)
        finally:
            switches.clear()
        loading.result()

    server.set(mode="writeback", ram=0)
    misses = server.status()["read_misses"]
    model.read(client, MIB, 6 * MIB)
    status = server.status()
    assert (status["read_misses"], status["checksum_errors"]) == (misses, 0)


def test_leaving_writeback_drains_in_the_background(cache):
    model = leave_dirty(cache)
    server = cache.serve(**KEEP_DIRTY)
    server.set(mode="Write-Through")
    assert server.wait_status(lambda now: not now["dirty_blocks"])["cached_blocks"] == DIRTY_BLOCKS
    model.verify_image(cache.hdd)


def test_a_bad_setting_changes_nothing(cache):
    server = cache.serve()
    before = server.ctl("set").stdout
    for setting, status, saying in [
        ("policy=opt", 2, "simulator"), ("dirty-low=90", 2, "dirty-high"), ("hdd=x", 2, "restart"),
        ("ram=1M\ndrain", 2, "not valid"), ("ram=1M\tfavor=speed", 2, "not valid"),
        ("ram=8T", 1, "RAM"),
    ]:
        result = server.ctl("set", "mode=passthrough", "policy=arc", setting, check=False)
        assert result.returncode == status and saying in result.stderr
        assert server.ctl("set").stdout == before
    server.ctl("set", *before.split(), "idle-delay=1.5 min")
    assert server.ctl("set").stdout == before.replace("idle-delay=5s", "idle-delay=90s")


# ---- drain ----

def test_drain_names_damaged_offsets(cache):
    offset = RANGES[1][0]
    damage_block(cache, leave_dirty(cache), offset)
    server = cache.serve(**KEEP_DIRTY)
    result = server.ctl("drain", check=False)
    assert (result.returncode, result.stdout) == (3, f"damaged: offset {offset} length 4096\n")
    assert "WARNING" in server.ctl("status").stdout


@pytest.mark.parametrize("running", [True, False])
def test_drain_shows_the_time_left_and_can_be_interrupted(slow_server, start, running):
    if running:
        drain = start("drain", "--control", slow_server.control)
    else:
        slow_server.stop()
        drain = start("drain", "--ssd", slow_server.cache.ssd, "--hdd", slow_server.cache.hdd)
    assert any(re.match(r"draining: .* of 7.5 MiB .* left$", line) for line in drain.stderr)
    if running:
        assert slow_server.status()["dirty_blocks"] > 0
        slow_server.set(policy="fifo")
    drain.send_signal(signal.SIGINT)
    assert drain.wait(PATIENCE_S) == 130
    slow_server.assert_nothing_lost()


def test_the_stop_does_not_wait_for_a_drain(slow_server, start, call):
    drain = start("drain", "--control", slow_server.control)
    assert drain.stderr.readline().startswith("draining")
    # Only now, since of two drains either may get every batch, and leave the other nothing to show.
    call(slow_server, b"drain\n")  # and never reads
    slow_server.status()  # callers are heard in order, so that drain has begun
    slow_server.stop()
    assert drain.wait(PATIENCE_S) == 1 and "run it again" in drain.stderr.read()
    assert "NOT safe" in hybridctl("status", "--ssd", slow_server.cache.ssd).stdout
    slow_server.assert_nothing_lost()


# ---- The socket ----

def test_the_socket_is_its_owners_alone_and_goes_at_the_stop(cache, cleanup):
    cleanup.callback(os.umask, os.umask(0))
    server = cache.serve()
    assert stat.S_IMODE(server.control.stat().st_mode) == 0o600
    server.stop()
    assert not server.control.exists()
    result = server.ctl("status", check=False)
    assert result.returncode == 1 and "no server" in result.stderr


def test_only_a_dead_socket_is_replaced(cache, make_cache, folder):
    server, other = cache.serve(), small_cache(make_cache)
    assert "in use" in other.refused(control=server.control)
    assert "in use" in other.refused(control=server.socket)
    (folder / "notes").write_text("precious")
    link = server.folder / "link"
    link.symlink_to(folder / "notes")
    assert "not a socket" in other.refused(control=link)
    assert link.read_text() == "precious"

    first = server.status()["id"]
    server.kill()
    assert other.serve(control=server.control).status()["id"] != first


def test_the_stop_spares_a_successors_socket(cache, make_cache):
    server = cache.serve()
    server.control.unlink()
    successor = make_cache().serve(control=server.control)
    server.stop()
    assert successor.status()["running"]


def test_the_nbd_socket_is_told_from_the_control_socket(cache):
    result = hybridctl("status", "--control", cache.serve().socket, check=False)
    assert result.returncode == 1 and "not a control socket" in result.stderr


def test_bad_clients_stall_nothing(cache, call):
    server, model = cache.serve(policy="lru"), Model(cache.hdd)
    for garbage in b"\n", b"\xff\x00\x01\n", b"x" * 4096, b"set\t\t\n", b"status\tx\n":
        assert call(server, garbage).recv(4096).startswith(b"error ")
    for request in [b"", b"stat", b"status\n", b"set\tpolicy=fifo\n", b"drain\n"] * 20:
        call(server, request)  # stuck
        call(server, request).close()  # vanished

    slow = call(server, b"sta")
    model.exercise([server.connect()], 100)
    assert server.status()["running"]
    slow.sendall(b"tus\n")
    assert slow.makefile().read().endswith("\nok\n")
    server.stop()
