"""The demo, and what the benchmarks' figures rest on."""
import json
import lzma
import sys
from xml.etree import ElementTree

import pytest

from tests.lab.bench.chart import chart
from tests.lab.bench.heat import read_spc
from tests.lab.bench.scale import fill_map
from tests.lab.bench.standings import goals, rank, ratios
from tests.lab.rig.build import MIB, ROOT, hybridctl, run
from tests.lab.rig.images import sparse_image
from tests.lab.rig.server import Server


def standings(**loads):
    return {load: {cache.replace("_", "-"): {"hdd_busy_s": time, "flash_write_mb": writes}
                   for cache, (time, writes) in results.items()}
            for load, results in loads.items()}


RACE = standings(
    one=dict(bcache=(160, 200), dm_cache=(40, 100), balance=(10, 800), endurance=(40, 50)),
    two=dict(bcache=(50, 300), dm_cache=(80, 100), balance=(50, 75)))


def heat(cache, seconds, **fields):
    return json.dumps({"cache": cache, "trace": "t.spc.xz", "model": "drive", "ssd_mb": 64,
                       "touched_mb": 100, "settings": "--map-ram 131K", "hdd_busy_s": seconds,
                       "flash_write_mb": 1, **fields})


def seconds_of(*lines):
    ranked, notes = rank(lines)
    return {cache: result["hdd_busy_s"] for cache, result in ranked["t"].items()}, len(notes)


def test_we_are_compared_with_bcache_and_with_the_fastest_peer():
    assert ratios(RACE["one"], "balance") == (1 / 16, 0.25, 4)
    assert ratios(RACE["two"], "balance") == (1, 1, 0.25)
    assert ratios(standings(t=dict(dm_cache=(4, 1), speed=(1, 1)))["t"], "speed") \
        == (None, 0.25, None)
    mean = next(line for line in goals(RACE) if "mean" in line)
    assert mean.split() == "geometric mean 0.25 0.50 <= 0.5 1.00 <= 1".split()


def test_the_newest_result_of_each_favor_counts():
    assert seconds_of(heat("hybrid", 1), "a line of a log", heat("hybrid", 2, trace="t"),
                      heat("hybrid", 3, settings="--map-ram 131K favor=speed")) \
        == ({"balance": 2, "speed": 3}, 0)


@pytest.mark.parametrize("line", [
    heat("hybrid", 2, model="hdd"), heat("hybrid", 2, settings=""), heat("zfs", 2), '{"cache": ',
    heat("hybrid", 2, settings="--map-ram 1024K"), heat("hybrid", 2, flash_write_mb=None)])
def test_a_result_of_another_race_is_left_out_with_a_note(line):
    assert seconds_of(heat("hybrid", 1), line) == ({"balance": 1}, 1)


def test_heats_of_different_lengths_are_never_compared():
    assert seconds_of(heat("bcache", 1), heat("hybrid", 2, touched_mb=3)) == ({"balance": 2}, 1)


def test_a_filled_map_is_a_true_cache(folder):
    ssd, hdd = sparse_image(folder / "ssd", 16 * MIB), sparse_image(folder / "hdd", 128 * MIB)
    entries, _ = fill_map(ssd, hdd)
    with Server(ssd=ssd, hdd=hdd) as cache:
        assert cache.status()["map_entries"] == cache.status()["capacity_blocks"] == entries
        cache.stop()
    assert "No damage found" in hybridctl("check", "--ssd", ssd, "--hdd", hdd).stdout


def test_the_chart_keeps_a_trace_name_as_text():
    picture = ElementTree.fromstring(chart({"<a> & b": RACE["one"]}))
    assert "<a> & b" in picture.itertext()


def test_units_of_a_trace_are_laid_end_to_end(folder):
    path = folder / "t.spc.xz"
    path.write_bytes(lzma.compress(b"\xef\xbb\xbf1,0,100,W,0\r\n\r\n0,2048,4096,r,1\r\nbad"))
    assert read_spc(path, 2).requests == [("write", 2 * MIB, 512), ("read", MIB, 4096)]
    with pytest.raises(SystemExit, match="t.spc.xz:4"):
        read_spc(path, 3)


@pytest.mark.unsanitized
def test_the_demo_runs_to_its_end():
    output = run(sys.executable, "-m", "tests.lab.demo", "--requests", 50, cwd=ROOT).stdout
    assert "100%" in next(line for line in output.splitlines() if "after the crash" in line)
    assert "nbd-client" in output
