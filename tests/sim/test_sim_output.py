"""The simulator's command line, tables, advice and report."""
import csv
import os
import pty
import re
import resource
import select
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.lab.rig.build import HYBRIDCTL, MIB
from tests.lab.rig.waiting import PATIENCE_S
from tests.support.sim import accesses, block_list, by_policy, refusal, runs, sim

ZIPF = ("--workload", "zipf", "--span", 2000, "--requests", 20000)
# 100 hot blocks, each followed by a block that is never used again, for the first nine rounds.
HOT_SET = block_list(block for n in range(5000)
                     for block in ([n % 100, 1000 + n] if n < 900 else [n % 100]))


def advice(trace, *flags):
    return " ".join(sim(trace, *flags).stdout.split("\nAdvice\n")[1].split())


def test_the_table():
    lines = sim(accesses("w0 r0 r1 r1"), "--policy", "lru", "--blocks", 2000).stdout.splitlines()
    assert lines[:5] == ["standard input: csv trace, 4 requests, 1 disk",
                         "Accesses: 4 in blocks of 4 KiB, 75.0% of them reads",
                         "Compulsory misses: 2 (50.0%), for 8 KiB of data touched",
                         "Time on the HDD alone: 34.0 ms", "Mode: writeback"]
    assert dict(zip(*(re.split(r"  +", line) for line in lines[6:8]))) == {
        "policy": "lru", "size": "7.8 MiB", "blocks": "2,000", "hits": "50.0%",
        "read hits": "66.7%", "SSD writes": "2", "HDD reads": "1", "HDD writes": "1",
        "read time": "8.20 ms", "write time": "10.2 ms", "total time": "18.4 ms",
        "average": "4.60 ms"}


def test_advice_finds_the_size_past_which_little_is_gained():
    text = advice(HOT_SET, "--policy", "lru", "--blocks", "1000,50,256,512")
    assert "Past 1 MiB, more SSD buys little" in text
    assert text.endswith("nbdkit -U nbd.sock hybrid ssd=SSD hdd=HDD policy=lru mode=writeback")


def test_advice_without_options_names_a_policy_of_the_plugin():
    text = advice(HOT_SET)
    assert "more SSD buys little" in text
    assert re.search(r"policy=(?!opt)\S+ mode=writeback$", text)


def test_advice_prefers_the_safer_mode_and_less_wear_at_equal_speed():
    text = advice(HOT_SET, "--policy", "opt,lru,glru", "--blocks", 512, "--ghost-size", 2,
                  "--mode", "writeback,writethrough", "--hdd-read-ms", 0.2)
    assert text.endswith("policy=glru mode=writethrough ghost-size=2")


def test_advice_follows_a_wish_for_endurance():
    text = advice(None, *ZIPF, "--blocks", 100, "--favor", "endurance")
    assert text.endswith("policy=auto mode=writeback favor=endurance") and "sequential=0" in text


@pytest.mark.parametrize("flags, words", [
    (["--workload", "sequential", "--requests", 1000], "buys little for this load"),
    ([*ZIPF, "--blocks", "10,100"], "More SSD still pays at 400 KiB"),
    ([*ZIPF, "--blocks", "100"], "Only 400 KiB was tried"),
    ([*ZIPF, "--policy", "opt"], "add another --policy"),
])
def test_advice_claims_no_more_than_the_runs_show(flags, words):
    assert words in advice(None, *flags)


def test_csv_has_the_fields_of_json():
    flags = (*ZIPF, "--writes", 100, "--policy", "lru,second-chance", "--mode", "all",
             "--blocks", "10,20")
    rows = list(csv.DictReader(sim(None, *flags, "--csv").stdout.splitlines()))
    assert len(rows) == 16 and rows[-1]["policy"] == "clock" and rows[0]["read_hit_rate"] == ""
    assert rows == [{key: "" if value is None else str(value) for key, value in run.items()}
                    for run in runs(None, *flags)]


def test_relative_to_adds_its_baseline():
    flags = ("--policy", "lru", "--relative-to", "larc", "--blocks", 100)
    trace = block_list([1, 1, 1, 2, 3])
    found = by_policy(trace, *flags)
    assert [(run["relative_hits"], run["relative_ssd_writes"]) for run in found.values()] == [
        (2, 3), (1, 1)]
    assert re.findall(r"^lru +(\S+)", sim(trace, *flags).stdout, re.M) == ["2.00", "3.00"]
    assert by_policy("1\n", *flags)["lru"]["relative_hits"] is None


def test_help_has_an_example_that_works_and_every_flag_is_documented():
    text = sim(None, "--help").stdout
    example = re.search(r"^  hybridctl sim (--workload.*)", text, re.M)[1]
    assert "Advice" in sim(None, *example.split(), "--requests", 1000).stdout
    manual = (Path(__file__).parents[2] / "docs/admin/simulator.md").read_text()
    flags = set(re.findall(r"--[a-z-]+", text.split("Their constants")[0]))
    assert {flag for flag in flags if flag not in manual} == set()


@pytest.mark.parametrize("flags, words", [
    (["--policy", "lru,lur"], "one of"),
    (["--policy", "lru,"], "one of"),
    (["--mode", "fast"], "writethrough"),
    (["--blocks", "0"], "from 1"),
    (["--blocks", "-5"], "from 1"),
    (["--blocks", "4294967297"], "from 1"),
    (["--blocks", ",".join(map(str, range(1, 300)))], "limit of 256"),
    (["--size", "5000"], "10G or 20%"),
    (["--size", "1K"], "from 1"),
    (["--size", "0%"], "above 0"),
    (["--block-size", "3K"], "power of two"),
    (["--hdd-read-ms", "nan"], "a number"),
    (["--ghost-size", "99"], "ghost-size"),
    (["--admission", "some"], "ghost"),
    (["--format", "xml"], "spc"),
    (["--columns", "start=1"], "offset"),
    (["--csv"], "exclude each other"),
    (["--span", "5"], "only for --workload"),
    (["--policy", "lru", "--favor", "speed"], "only for --policy auto"),
    (["--workload", "zipf"], "one argument too many"),
    (["--frobnicate"], "unknown option '--frobnicate'"),
    (["--policy"], "needs a value"),
])
def test_bad_usage(flags, words):
    assert words in refusal("1\n", *flags, status=2)


def test_results_that_cannot_be_written_are_a_failure():
    with open("/dev/full", "w") as full:
        result = subprocess.run([HYBRIDCTL, "sim", "--json"], input=b"1\n", stdout=full,
                                stderr=subprocess.PIPE)
    assert result.returncode == 1 and b"No space left" in result.stderr


def test_the_temporary_file_leaves_nothing_behind(folder):
    long_load = ("--workload", "looping", "--requests", 300000, "--policy", "lru", "--blocks", 1)
    sim(None, *long_load, env={**os.environ, "TMPDIR": str(folder)})
    assert list(folder.iterdir()) == []
    assert "TMPDIR" in refusal(None, *long_load, env={**os.environ, "TMPDIR": f"{folder}/no"})


@pytest.mark.unsanitized
def test_a_long_trace_runs_in_less_memory_than_its_requests_would_take():
    def confine():
        os.sched_setaffinity(0, list(os.sched_getaffinity(0))[:1])
        resource.setrlimit(resource.RLIMIT_DATA, (40 * MIB, 40 * MIB))
    trace = block_list(range(1000)) * 6000
    assert "6,000,000 requests" in sim(trace, "--policy", "lru", "--blocks", 100,
                                       preexec_fn=confine).stdout


def test_progress_shows_on_a_terminal():
    screen, terminal = pty.openpty()
    with subprocess.Popen([HYBRIDCTL, "sim", "--policy", "lru", "--blocks", "1", "--json"],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=terminal) as child:
        for _ in range(int(PATIENCE_S * 10)):
            child.stdin.write(b"1\n" * 50000)
            if select.select([screen], [], [], 0.1)[0]:
                break
        assert child.communicate()[0].startswith(b"[")
    assert re.match(rb"\rReading: \d+ requests", os.read(screen, 4096))
    os.close(screen)
    os.close(terminal)


def charts_of(page):
    """The words and the tooltips of each chart."""
    charts = [ElementTree.fromstring(svg) for svg in re.findall(r"<svg.*?</svg>", page, re.S)]
    return {chart.get("id"): [text for text in chart.itertext() if text.strip()]
            for chart in charts}


def test_the_report_draws_the_results(folder):
    report = folder / "report.html"
    flags = (*ZIPF, "--blocks", "64,256")
    listed = runs(None, *flags, "--policy", "lru,arc", "--report", report)
    assert listed == runs(None, *flags, "--policy", "lru,arc")
    page = report.read_text()
    assert not re.search(r"<script|<link|src=|href=|url\(", page)
    charts = charts_of(page)
    for run in runs(None, *flags, "--policy", "lru,arc,opt"):
        size = {64: "256 KiB", 256: "1 MiB"}[run["blocks"]]
        assert f"{run['policy']}, {size}: {run['hit_rate']:.1%}" in charts["hit-rate"]
    for run in runs(None, *ZIPF, "--blocks", 256, "--policy", "arc",
                    "--mode", "writethrough,writeback"):
        assert f"{run['hdd_writes']:,}" in charts["mode-hdd-writes"]
        assert f"{run['time_ms'] / 1000:.1f} s" in charts["mode-time"]
        assert f"{run['ssd_writes']:,}" in charts["ssd-writes"]
    assert {"Hit rate", "Cache size (logarithmic)", "opt (ceiling)"} <= set(charts["hit-rate"])
    assert {"Offset on the disk", "Time (accesses since the start)"} <= set(charts["heat-map"])


def test_the_heat_map_of_a_scan_is_a_rising_line(folder):
    sim(block_list(range(6400)), "--policy", "lru", "--report", folder / "r.html")
    cells = (folder / "r.html").read_text().split("crispEdges")[1].split("</g>")[0]
    corners = [(float(x), float(y)) for x, y in re.findall(r'x="(\S+)" y="(\S+)"', cells)]
    assert corners == [(108 + 10 * n, 363 - 5 * n) for n in range(64)]


@pytest.mark.parametrize("trace", ["0\n", f"0,{(1 << 54) - 1},512,w,0\n3,{1 << 53},512,w,0\n"])
def test_a_report_of_next_to_nothing(trace, folder):
    sim(trace, "--policy", "all", "--hdd-read-ms", 0, "--report", folder / "r.html")
    page = (folder / "r.html").read_text()
    assert len(charts_of(page)) == 5
    assert not re.search(r"nan\b|\binf\b", page)


def test_a_file_name_stays_text(folder):
    trace = folder / os.fsdecode(b"<img src=x onerror=\"a\">&\xff\033\xc3\xa9.txt")
    trace.write_text("1\n")
    assert "\033" not in sim(trace, "--report", folder / "r.html").stdout
    page = (folder / "r.html").read_text(encoding="utf-8")
    assert "<img" not in page
    assert "&lt;img src=x onerror=&quot;a&quot;&gt;&amp;&#xfffd;?\u00e9.txt" in page


def test_the_report_never_replaces_the_trace_or_follows_a_failure(folder):
    trace, old = folder / "trace", folder / "old.html"
    trace.write_text("1\n")
    old.write_text("old")
    (folder / "link").symlink_to(trace)
    assert "is the trace" in refusal(trace, "--report", folder / "link")
    assert "No such file" in refusal(trace, "--report", folder / "no" / "r.html")
    assert "a file name" in refusal(trace, "--report", "--json", status=2)
    assert "line 2" in refusal("1\nx\n", "--report", old)
    assert (trace.read_text(), old.read_text()) == ("1\n", "old")
