"""The RAM that is stated is the RAM that is used, and too little is refused."""
import os
import re

import nbd
import pytest

from tests.lab.rig.build import GIB, HYBRIDCTL, KIB, MIB, ROOT, hybridctl, run
from tests.lab.rig.images import sparse_image
from tests.lab.rig.waiting import wait_for

STATEMENT = re.compile(r"takes ([\d.]+) MiB of RAM for the cache, and up to ([\d.]+) MiB in all "
                       r"with one connection \(([\d.]+) MiB more for each further one\)")


def stated(text):
    """The bytes for the cache, for all with one connection, and for a further connection."""
    return [float(figure) * MIB for figure in STATEMENT.search(text).groups()]


def memory(server, field):
    with open(f"/proc/{server.process.pid}/status") as status:
        return int(re.search(rf"{field}:\s*(\d+) kB", status.read())[1]) * KIB


def serve_or_skip(cache, **settings):
    try:
        return cache.serve(**settings)
    except RuntimeError as refusal:
        assert "ulimit -l" in str(refusal)
        pytest.skip("this user may not lock memory")


def occupy_every_thread(server, client, threads, size):
    """A reply that is too large for the socket holds its thread until it is collected."""
    expected = server.status()["read_bytes"] + threads * size
    buffer = nbd.Buffer(size)
    for index in range(threads):
        client.aio_pread(buffer, index * size % (32 * MIB))
    server.wait_status(lambda status: status["read_bytes"] >= expected)
    while client.aio_in_flight():
        client.poll(-1)


@pytest.mark.unsanitized
@pytest.mark.parametrize("threads, connections, lock_memory", [(16, 2, "off"), (64, 1, "on")])
def test_a_server_stays_within_the_stated_ram(cache, threads, connections, lock_memory):
    server = serve_or_skip(cache, flags=["-t", threads], lock_memory=lock_memory)
    _, with_one, further = stated(server.log())
    largest, idle = 2 * MIB, server.descriptors()
    # Neither a buffer that grows nor a connection that ends may leave memory behind.
    for _ in range(2):
        for client in [server.connect() for _ in range(connections)]:
            assert client.get_block_size(nbd.SIZE_MAXIMUM) == largest
            for size in range(largest // 4, largest + 1, largest // 4):
                occupy_every_thread(server, client, threads, size)
        server.disconnect()
        wait_for(lambda: server.descriptors() <= idle, "the connections to be freed")
    buffers = connections * threads * largest
    assert buffers < memory(server, "VmHWM") <= with_one + (connections - 1) * further


def large_cache(make_cache, ssd_size, map_ram):
    cache = make_cache(ssd=ssd_size, hdd=8192 * GIB, formatted=False)
    cache.ctl("format", "--map-ram", map_ram)
    return cache


@pytest.mark.unsanitized
def test_the_map_takes_its_ram_as_it_fills_unless_memory_is_locked(make_cache):
    cache = large_cache(make_cache, 256 * GIB, "512M")
    server = cache.serve(buffers=4)
    promised, empty = server.status()["memory_bytes"], memory(server, "VmRSS")
    assert promised > 384 * MIB and empty < 64 * MIB
    client = server.connect()
    for offset in range(0, 16 * MIB, MIB):
        client.cache(MIB, offset)
    assert server.status()["map_entries"] and memory(server, "VmRSS") < promised / 2
    server.stop()
    server = serve_or_skip(cache, buffers=4, lock_memory="on")
    assert memory(server, "VmRSS") > promised * 0.9


@pytest.mark.unsanitized
@pytest.mark.parametrize("ssd_size, map_ram", [
    (4096 * GIB, 32 * KIB), (4 * GIB, 2 * MIB), (4 * GIB, 40 * MIB), (4096 * GIB, 256 * MIB)])
def test_the_ram_that_grows_with_the_ssd_stays_within_map_ram(make_cache, ssd_size, map_ram):
    def measure(cache):
        server = serve_or_skip(cache, buffers=4, lock_memory="on")
        found = server.status()["memory_bytes"], memory(server, "RssAnon")
        server.stop()
        return found

    base = measure(large_cache(make_cache, GIB, "32K"))
    promised, taken = measure(large_cache(make_cache, ssd_size, map_ram))
    # The smallest maps also get smaller buffers for commits and cleaning.
    allowed = map_ram + 2 * MIB
    assert promised - base[0] <= allowed and taken - base[1] <= allowed


@pytest.mark.unsanitized
def test_a_threads_stack_has_no_room_for_a_huge_page(cache):
    server = cache.serve(flags=["-t", 64])
    occupy_every_thread(server, server.connect(), 64, MIB // 2)
    # VmData counts each whole stack, touched or not, and nbdkit's 192 MiB of scratch.
    assert memory(server, "VmData") < 192 * MIB + stated(server.log())[1] + 64 * 2 * MIB


@pytest.mark.parametrize("flags, threads", [
    ([], 16), (["-t", 0], 16), (["-t", 8], 8), (["-rt32"], 32), (["--threads=64"], 64),
    (["--thr", 24], 24), (["-t", 8, "-t", 40], 40), (["-etest"], 16),
], ids=str)
def test_the_start_counts_the_threads_of_nbdkit(cache, flags, threads):
    assert stated(cache.serve(flags=flags).log())[2] == threads * (2 * MIB + 128 * KIB)


def test_format_states_what_the_start_does(cache):
    assert stated(cache.ctl("format").stdout) == stated(cache.serve().log())


@pytest.mark.unsanitized
def test_format_of_an_instance_counts_its_settings_and_those_of_the_unit(cache, folder):
    (folder / "etc/nbdkit-hybrid").mkdir(parents=True)
    (folder / "etc/nbdkit-hybrid/data.conf").write_text(
        f"ssd={cache.ssd}\nhdd={cache.hdd}\nstate-dir={cache.state_dir}\nram=32M\npolicy=arc\n")
    said = hybridctl("format", "data", env={**os.environ, "NBDKIT_HYBRID_TEST_ROOT": str(folder)})
    unit = (ROOT / "systemd/nbdkit-hybrid@.service.in").read_text()
    server = serve_or_skip(cache, flags=re.findall(r"--threads=\d+", unit), buffers=128,
                           lock_memory="on", ram="32M", policy="arc")
    assert stated(said.stdout) == stated(server.log())


@pytest.mark.unsanitized
def test_format_names_the_map_that_would_fit(folder):
    ssd, hdd = sparse_image(folder / "ssd", 256 * GIB), sparse_image(folder / "hdd", 512 * GIB)
    command = "prlimit", f"--as={GIB * 3 // 4}", HYBRIDCTL, "format", "--ssd", ssd, "--hdd", hdd
    result = run(*command, "--block-size", "4K", check=False)
    assert result.returncode == 1
    assert re.search(r"needs 2\.\d GiB of RAM", result.stderr)
    assert ssd.stat().st_blocks == 0
    run(*command, *re.search(r"--map-ram \d+M", result.stderr)[0].split())
