"""What the trace reader makes of units, disks and stages, and what it tells the user."""
import re
import subprocess

import pytest

from tests.lab.rig.build import HYBRIDCTL, ROOT
from tests.support.sim import one_run, refusal, sim

FIXTURES = ROOT / "tests/fixtures/traces"


def notes(trace, *flags):
    return sim(trace, "--policy", "lru", "--blocks", 100, "--json", *flags).stderr


def values(output):
    """The format, reads, writes, disks, accesses and distinct blocks."""
    name, disks, reads, writes = re.search(
        r"read as (\w+).*; (\d+) disks?;.*; (\d+) reads?, (\d+) write", output).groups()
    accesses, distinct = re.findall(r"^(?:Accesses|Compulsory misses): ([\d,]+)", output, re.M)
    return name, *(int(text.replace(",", ""))
                   for text in (reads, writes, disks, accesses, distinct))


def output_up_to(words, *arguments):
    """Reads both outputs from a pipe until a line has the words, and then ends the command."""
    output = ""
    with subprocess.Popen([HYBRIDCTL, "sim", *arguments], text=True, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT) as child:
        try:
            for line in child.stdout:
                output += line
                if words in line:
                    break
        finally:
            child.kill()
    assert words in output
    return output


@pytest.mark.parametrize("name, expected", {
    "bytes-5col.trace": ("disksim", 2, 2, 1, 8, 7),
    "iosnoop.txt": ("iosnoop", 3, 1, 1, 26, 16),
    "alibaba.csv": ("alibaba", 2, 1, 3, 6, 6),
    "tencent.csv": ("tencent", 2, 1, 2, 4, 3),
    "biosnoop-space.txt": ("biosnoop", 2, 1, 2, 4, 3),
    "blkparse-issue-only.txt": ("blkparse", 1, 1, 1, 3, 2),
    "ftrace.txt": ("ftrace", 1, 1, 1, 3, 2),
    "perf-script.txt": ("perf", 1, 1, 1, 3, 2),
    "diskmon.txt": ("diskmon", 1, 1, 1, 3, 2),
    "fiu.txt": ("fiu", 1, 1, 1, 2, 1),
    "wpa.csv": ("wpa", 1, 1, 1, 3, 2),
}.items())
def test_each_tool_with_no_flags(name, expected):
    result = sim(FIXTURES / name)
    assert values(result.stderr + result.stdout) == expected
    assert "roughly" not in result.stderr


@pytest.mark.unsanitized
def test_a_small_file_that_holds_hours_of_work():
    output = output_up_to("simulating will take roughly", FIXTURES / "same-1GiB.spc.xz")
    assert values(output) == ("spc", 100000, 0, 1, 26214400000, 262144)
    assert output.index("each run needs roughly") < output.index("read as")


def test_a_huge_file_is_announced_from_its_start(folder):
    with open(folder / "trace", "w") as trace:
        trace.write("0,8,4096,r,0.1\n" * 20000)
        trace.truncate(1 << 39)
    assert re.search(r"each run needs roughly \d+ minutes", sim(folder / "trace", status=1).stderr)


def test_what_was_understood_is_said_in_every_form_of_output():
    trace = "time_ms,disk,op,lba,bytes\n0,a,W,8,4096\n1,a,flush,0,0\n90000,b,R,2040,4096\n"
    for flags in ([], ["--json"], ["--csv"]):
        result = sim(trace, *flags)
        assert result.stderr.splitlines()[0] == (
            "hybridctl sim: read as csv: offsets in sectors, lengths in bytes; 2 disks; "
            "spans 1 MiB and 90 s; 1 read, 1 write (50.0%), 1 flush, 0 with FUA")
        assert "read as" not in result.stdout


def five_columns(*extents):
    return "".join(f"0.5 0 {offset} {length} 1\n" for offset, length in extents)


@pytest.mark.parametrize("trace, unit, accesses", [
    (five_columns((4096, 4096), (0, 512)), "bytes", 2),
    (five_columns((4096, 8), (8192, 8)), "sectors", 2),
    (five_columns((8, 512), (16, 512), (24, 8)), "sectors", 129),
    (five_columns((4096, 512), *[(8, 8)] * 5), "sectors", 69),
    ("4096 8192 0 0\n8192 4096 0 1\n", "bytes", 3),
])
def test_the_values_tell_sectors_from_bytes(trace, unit, accesses):
    assert one_run(trace)["accesses"] == accesses
    assert f"offsets in {unit}, lengths in {unit}" in notes(trace)
    assert ("taken as bytes" in notes(trace)) == (unit == "bytes")


@pytest.mark.parametrize("extents, line", [
    ([(4096, 4096), (8, 4096)], 2),
    ([(4096, 4096), (8192, 4096), (0, 100)], 3),
    ([(4096, 4096)] * 3000 + [(8, 8)], 3001),
], ids=["offset", "length", "late"])
def test_values_of_both_kinds_are_refused(extents, line):
    trace = five_columns(*extents)
    message = refusal(trace, "--skip-bad-lines")
    assert f"line {line}: " in message and "--offset-unit" in message and "--length-unit" in message
    said = notes(trace, "--offset-unit", "sectors", "--length-unit", "sectors")
    assert "offsets in sectors, lengths in sectors" in said and "512" not in said


@pytest.mark.parametrize("trace, note, flags", [
    ("0,4096,4096,r,0\n" * 3, "every offset is a multiple of 512", ["--offset-unit", "bytes"]),
    ("0,8,8,r,0\n" * 3, "most lengths are no multiples", ["--length-unit", "sectors"]),
    ("op,block,bytes\nR,8,4096\n", "call a sector a block", ["--offset-unit", "sectors"]),
    ("op,offset,size,box\nR,0,512,a\n", "count as one; if column 4", ["--columns", "disk=box"]),
    ("op,offset,size,disk,lun\nR,0,512,a,1\n", "--columns host=5", ["--columns", "disk=lun"]),
])
def test_a_doubt_is_noted_until_a_flag_settles_it(trace, note, flags):
    assert note in notes(trace)
    assert note not in notes(trace, *flags)


def test_columns_without_a_disk_say_that_disks_are_merged():
    trace = FIXTURES / "alibaba.csv"
    assert "count as one; if column 1" in notes(trace, "--columns", "op=2,offset=3,length=4")
    assert "--columns disk=1,op=2" in refusal("1,R,4096,512,7\n")


@pytest.mark.parametrize("header", ["drive,x", "vol,x", "Device Name,x", "minor,major",
                                    "major,minor"])
def test_more_names_of_disks(header):
    trace = f"op,offset,size,{header}\nR,0,512,8,0\nR,0,512,9,0\n"
    assert one_run(trace)["compulsory_misses"] == 2


def test_tencent_and_disksim_are_told_apart():
    assert "read as tencent" in notes("1538323200,8,16,1,3\n")
    assert "read as disksim" in notes("1538323200 0 264719034 1 0\n")
    assert "read as disksim" in notes("938513000 0 8 1 0\n")


def stages(letters):
    return "".join(f"8,0 0 1 0.1 7 {stage} R 8 + 8 [a]\n" for stage in letters)


@pytest.mark.parametrize("letters, stage, count", [
    ("CCDCQDCQ", "Q", 2), ("CDCDD", "D", 3), ("GCC", "C", 2), ("DC" * 1500, "D", 1500),
], ids=range(4))
def test_the_earliest_stage_counts(letters, stage, count):
    said = notes(stages(letters))
    assert f"(stage {stage})" in said and f" {count} reads" in said
    assert f"not requests: {len(letters) - count}," in said


def test_a_stage_that_starts_late_is_not_mixed_in():
    trace = stages("D" * 1500 + "Q")
    assert re.search("line 1501: .*--event", refusal(trace))
    assert one_run(trace, "--event", "D")["accesses"] == 1500


@pytest.mark.parametrize("rest", ["1048576R    0.50", "10485761203.55", "1048576   0.50"])
def test_a_size_that_biosnoop_runs_into_the_next_column(rest):
    assert one_run(f"0.000000 cat 7 sda R 8 {rest}\n")["accesses"] == 256


@pytest.mark.parametrize("name, line", [
    ("ftrace.txt", "CPU:1 [LOST 52 EVENTS]"),
    ("ftrace.txt", "CPU:1 [52 EVENTS DROPPED]"),
    ("biosnoop-space.txt", "Possibly lost 52 samples"),
])
def test_lost_events_are_reported(name, line):
    assert "lost events" in notes((FIXTURES / name).read_text() + line + "\n")


def test_signs_of_a_sorted_or_cut_file_are_reported():
    assert "order of time: 1, the first on line 2" in notes("0,8,512,r,60\n0,8,512,r,1\n")
    assert "may be cut short" in notes("op,offset,size\nR,0,512")
    assert len(notes("0,8,512,r,2\n0,8,512,r,1\n").splitlines()) == 2


@pytest.mark.parametrize("number", ["1.23457E+09", "1,23457E+09", "1.23457e+09", "1.05E+06",
                                    "2E+09"])
@pytest.mark.parametrize("layout", ["op;lba;size\nR;8;512\nR;{};512\n", "0;{};512;r;0\n",
                                    "0;8;{};r;0\n", "0.5 0 {} 8 1\n"])
def test_rounded_numbers_are_refused(layout, number):
    assert "lost digits" in refusal(layout.format(number), "--skip-bad-lines")


def test_rounded_offsets_that_were_saved_as_plain_numbers_are_noted():
    trace = "op,lba,size\nR,8,512\nR,1234570000,512\nR,123457000,512\nR,2234570000,512\n"
    assert "may have rounded" in notes(trace)
    assert "may have rounded" not in notes(trace + "R,1234570008,512\n")


def test_exponents_that_lose_nothing():
    assert one_run("100000\n1e+05\n1.00000E+05\n0\n0.00E+00\n")["compulsory_misses"] == 2


@pytest.mark.parametrize("mark", [",", ".", " ", "'", "\xa0", "\u202f"])
def test_thousands_separators_in_a_table(mark):
    trace = "op;offset;size\nR;1_048_576;8_192\nR;1_048_576;512_000\n".replace("_", mark)
    found = one_run(trace)
    assert (found["accesses"], found["compulsory_misses"]) == (127, 125)


def test_wpa_always_has_thousands_separators():
    assert one_run("IO Type;Size (B);Min Offset\nRead;512.000;0x0\n")["accesses"] == 125
