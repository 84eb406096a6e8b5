"""How the plugin starts, stops and presents itself."""
import json
import os
import random
import re
import signal

import nbd
import pytest

from tests.lab.rig.build import HYBRIDCTL, KIB, MIB, PLUGIN, hybridctl, preload, run
from tests.lab.rig.waiting import wait_for
from tests.support.cache import KEEP_DIRTY
from tests.support.dirty import DIRTY_BLOCKS, RANGES, damage_block, leave_dirty, small_cache
from tests.support.model import Model

cache = pytest.fixture(small_cache, name="cache")


def plugin(*words, flags=(), **options):
    return run("nbdkit", *flags, PLUGIN, *words, env={**os.environ, **preload()}, **options)


@pytest.mark.unsanitized
def test_help_lists_every_parameter_with_its_default(cache):
    listed = dict(re.findall(r"^  ([\w-]+)=(\S+)", plugin("--help").stdout, re.MULTILINE))
    assert {"ssd", "hdd", "control", "state-dir", "hdd-timeout"} <= set(listed)
    defaults = {key: listed[key] for key in listed if listed[key] != "PATH" and key != "state-dir"}
    server = cache.serve()
    unset = server.ctl("set").stdout
    server.stop()
    assert cache.serve(**defaults).ctl("set").stdout == unset
    assert {line.split("=")[0] for line in unset.splitlines()} < set(listed)


@pytest.mark.parametrize("settings, saying", [
    ({"ssd": None}, "ssd= is missing"),
    ({"hdd": None}, "hdd= is missing"),
    ({"hdd": "absent\n.img"}, "absent?.img"),
    ({"colour": "red"}, "unknown parameter 'colour'"),
    ({"dirty_high": 101}, "0% to 100%"),
    ({"dirty_high": 10}, "dirty-low"),
    ({"policy": "opt"}, "simulator"),
    ({"ram": "8T"}, "RAM"),
    ({"control": "absent/control"}, "cannot create control="),
    ({"control": "x" * 108}, "too long"),
], ids=str)
def test_a_refused_start_is_one_line_and_writes_nothing(cache, folder, monkeypatch, settings,
                                                        saying):
    monkeypatch.chdir(folder)
    message = cache.refused(**{"control": "control", **settings})
    assert saying in message and message.count("\n") == 1
    assert os.listdir(folder) == ["cache0"] and not os.listdir(cache.state_dir)


def test_one_device_twice_is_refused(cache):
    assert "same device" in cache.refused(hdd=cache.ssd)


def test_the_start_states_the_ram(cache):
    server = cache.serve(ram="64M")
    stated = re.search(r"takes ([\d.]+) MiB of RAM", server.log())
    assert float(stated[1]) == pytest.approx(server.status()["memory_bytes"] / MIB, abs=0.1)
    assert float(stated[1]) > 64


def test_the_export_offers_all_of_nbd(make_cache):
    client = make_cache(ssd=32 * MIB, block_size="16K").serve().connect()
    for ability in "flush", "fua", "trim", "zero", "fast_zero", "cache", "multi_conn":
        assert getattr(client, f"can_{ability}")(), ability
    assert not client.is_rotational() and not client.is_read_only()
    assert client.get_block_size(nbd.SIZE_MINIMUM) == 1
    assert client.get_block_size(nbd.SIZE_PREFERRED) == 4 * KIB


def test_a_failed_request_reaches_the_log(cache):
    offset = RANGES[1][0]
    damage_block(cache, leave_dirty(cache), offset)
    server = cache.serve(**KEEP_DIRTY)
    with pytest.raises(nbd.Error) as failure:
        server.connect().pread(4096, offset)
    assert failure.value.errno == "EIO"
    assert f"at offset {offset} failed" in server.log()


@pytest.mark.unsanitized
def test_a_daemon_takes_relative_paths_and_stops_cleanly(cache, cleanup, monkeypatch):
    model = Model(cache.hdd)
    monkeypatch.chdir(cache.ssd.parent)
    socket = f"/proc/{os.getpid()}/cwd/nbd"  # short, wherever the folder is
    plugin("ssd=ssd.img", "hdd=hdd.img", "control=control", "state-dir=state", "policy=lru",
           "idle-delay=0", flags=["-U", socket, "-P", "pid"])
    pid_file = cache.ssd.parent / "pid"
    daemon = os.pidfd_open(int(wait_for(lambda: pid_file.exists() and pid_file.read_text())))
    cleanup.callback(os.close, daemon)
    try:
        client = nbd.NBD()
        client.connect_unix(socket)
        for offset, length in RANGES:
            model.write(client, length, offset)
        client.shutdown()
        assert "running" in hybridctl("status", "--control", "control").stdout
    finally:
        signal.pidfd_send_signal(daemon, signal.SIGTERM)
    wait_for(lambda: not os.path.exists("control"), "the control socket to go")
    wait_for(lambda: not cache.ctl("status", check=False).returncode, "the disks to be free")
    server = cache.serve(**KEEP_DIRTY)
    assert server.status()["dirty_blocks"] == DIRTY_BLOCKS
    model.verify(server.connect())


@pytest.mark.unsanitized
def test_run_serves_one_command(make_cache):
    cache = make_cache(hdd=4 * MIB)
    data = random.Random(1).randbytes(4 * MIB)
    (cache.ssd.parent / "source").write_bytes(data)
    command = f'nbdcopy source "$uri" && "{HYBRIDCTL}" status --control control --json'
    result = plugin("ssd=ssd.img", "hdd=hdd.img", "control=control", "state-dir=state",
                    flags=["-U", "-", "--run", command], cwd=cache.ssd.parent)
    assert json.loads(result.stdout)["write_bytes"] == 4 * MIB
    cache.ctl("drain")
    assert cache.hdd.read_bytes() == data


@pytest.mark.unsanitized
def test_memory_is_locked_or_the_start_says_why_not(cache):
    try:
        server = cache.serve(lock_memory="on")
    except RuntimeError as refusal:
        assert "ulimit -l" in str(refusal)
        pytest.skip("this user may not lock memory")
    with open(f"/proc/{server.process.pid}/status") as status:
        found = re.findall(r"(\w+):\s*(\d+) kB", status.read())
    sizes = {name: int(size) * KIB for name, size in found}
    stated = server.status()["memory_bytes"]
    assert sizes["VmLck"] >= stated
    assert stated - 8 * MIB < sizes["RssAnon"] < stated + 64 * MIB, "nbdkit's scratch space came in"
