"""The demo, and the arithmetic behind the race's figures."""
import lzma
import sys
from xml.etree import ElementTree

import pytest

from tests.lab.bench.chart import chart
from tests.lab.bench.heat import read_spc
from tests.lab.bench.standings import goals, ratios
from tests.lab.rig.build import MIB, ROOT, run


def standings(**traces):
    return {trace: {cache.replace("_", "-"): {"hdd_busy_s": time, "ssd_write_mb": writes}
                    for cache, (time, writes) in results.items()}
            for trace, results in traces.items()}


RACE = standings(
    one=dict(bcache=(100, 200), dm_cache=(40, 100), balance=(10, 400), endurance=(40, 50)),
    two=dict(bcache=(50, 300), dm_cache=(80, 100), balance=(50, 75)))


def test_each_setting_is_compared_with_its_own_rival():
    assert ratios(RACE, "balance") == {"one": ("dm-cache", 0.25, 4), "two": ("bcache", 1, 0.25)}
    assert ratios(RACE, "endurance") == {"one": ("dm-cache", 1, 0.5)}
    assert ratios(RACE, "speed") == {}
    mean = next(line for line in goals(RACE) if "mean" in line)
    assert mean.split() == "geometric mean 0.50 <= 0.6 1.00 <= 1".split()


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
