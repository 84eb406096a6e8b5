"""The simulator's trace readers."""
import bz2
import gzip
import io
import json
import lzma
import re
import subprocess
import tarfile

import pytest

from tests.lab.rig.build import run
from tests.support.sim import block_list, one_run, refusal, sim

# Each holds the same load: write blocks 1 and 2, read 2 and 3, then read block 2 of a second disk.
SAMPLES = {
    "spc": "0,8,8192,w,0.1\n0,16,8192,R,0.2\n1,16,4096,r,0.3,extra\n",
    "msr": "1281,web,0,Write,4096,8192,9\n1282,web,0,Read,8192,8192,9\n"
           "1283,db,0,Read,8192,4096,9\n",
    "csv": "time,device,op,offset,size\n0.1,sda,write,4096,8192\n0.2,sda,read,8192,8192\n"
           "0.3,sdb,read,8192,4096\n",
    "disksim": "0.1 0 8 16 0\n0.2 0 16 16 1\n0.3 1 16 8 1\n",
    "blkparse": """\
  8,0    1        1     0.000000000   700  A  WS 8 + 16 <- (8,1) 0
  8,0    1        2     0.000001000   700  Q  WS 8 + 16 [Web Content]
  8,0    1        0     0.000002000     0  m   N cfq700S / insert_request
  8,0    1        3     0.000003000   700  D  WS 8 + 16 [Web Content]
  8,0    1        4     0.000004000     0  C  WS 8 + 16 [0]
  8,0    1        5     0.000005000   701  Q FWS [jbd2/sda1-8]
  8,0    1        6     0.000006000   702  Q  DS 800 + 2048 [fstrim]
  8,0    0        1     0.000007000   700  Q  RA 16 + 16 [cat]
  8,16   0        2     0.000008000   700  Q  RM 16 + 8 [cat]
CPU0 (8,0):
 Reads Queued:           2,       12KiB\t Writes Queued:           1,        8KiB
 Read depth:             0        \t Write depth:             1
 IO unplugs:             0        \t Timer unplugs:           0

Throughput (R/W): 0KiB/s / 0KiB/s
Events (8,0): 9 entries
Skips: 0 forward (0 -   0.0%)
Input file sda.blktrace.0 added
""",
    "alibaba": "3,W,4096,8192,1577808000000626\n3,R,8192,8192,1577808000000700\n"
               "4,R,8192,4096,1577808000000800\n",
    "tencent": "1538323200,8,16,1,3\n1538323200,16,16,0,3\n1538323201,16,8,0,4\n",
    "diskmon": "0\t0.1\t0.01\t0\tWrite\t8\t16\t\n1\t0.2\t0.01\t0\tRead\t16\t16\t\n"
               "2\t0.3\t0.01\t1\tRead\t16\t8\t\n",
    "diskmon by the clock": "0\t1:02:03 PM\t0.01\t0\tWrite\t8\t16\n"
                            "1\t1:02:03 PM\t0.01\t0\tRead\t16\t16\n"
                            "2\t1:02:04 PM\t0.01\t1\tRead\t16\t8\n",
    "fiu": "10 7 Worker #1 8 16 W 8 0 5f\n20 7 cat 16 16 R 8 0 5f\n30 7 cat 16 8 R 8 16 5f\n",
    "wpa": "IO Type,Init Time (s),Size (B),Min Offset,Disk,Count\n"
           'Write,0.1,"8,192",0x1000,0,1\nFlush,0.2,0,0x0,0,1\nRead,0.3,"8,192",0x2000,0,1\n'
           'Read,0.4,"4,096",0x2000,1,1\n',
    "ftrace": """\
# tracer: nop
             cat-7   [000] ..... 9.800000: sys_read(fd: 3, buf: 7f00, count: 2000)
          <idle>-0   [000] d.s2.  9.900000: sched_wakeup: comm=cat pid=7 prio=120 target_cpu=000
          <idle>-0   [000] ..s1.  9.900001: block_rq_complete: 8,0 R () 900 + 8 be,0,4 [0]
     Web Content-700 [001] ..... 10.000001: block_rq_insert: 8,0 WS 8192 () 8 + 16 be,0,4 [Web C]
     Web Content-700 [001] ..... 10.000002: block_rq_issue: 8,0 WS 8192 () 8 + 16 be,0,4 [Web C]
    kworker/1:1H-90  [001] ..... 10.000003: block_rq_issue: 8,0 FF 0 () 0 + 0 none,0,0 [kworker]
          smartd-91  [001] ..... 10.000004: block_rq_issue: 8,0 N 36 (12 00 24) 0 + 0 [smartd]
            mkfs-92  [001] ..... 10.000005: block_rq_issue: 8,0 WZS 4096 () 80 + 8 [mkfs]
             cat-7   (    7) [000] 10.000006: block_rq_issue: 8,0 RA 0 () 16 + 16 [cat]
             cat-7   [000] ..... 10.000007: <stack trace>
 => blk_mq_start_request
             cat-7   [000] ..... 10.000007: vfs_read <-ksys_read
             cat-7   [000] 10.000008: block_rq_issue:       8,16 RM 4096 () 16 + 8 [cat]
""",
    "perf": """\
 Web Content 700 [001] 10.000001: block:block_bio_queue: 8,0 WS 8 + 16 [Web Content]
\tffffffff8150a5c1 submit_bio_noacct+0x31 ([kernel.kallsyms])

 Web Content 700 [001] 10.000002:  block:block_rq_issue: 8,0 WS 8192 () 8 + 16 0x2,0,4 [Web C]
     swapper   0 [000] 10.000003: 250000 cpu-clock: ffffffff81a0 default_idle+0xb (vmlinux)
         cat 7/7 [000] 10.000004: 1 block:block_bio_queue: 8,0 RA 16 + 16 [cat]
         cat   7 [000] 10.000005: block:block_bio_queue: 8,16 R 16 + 8 [cat]
""",
    "iosnoop": """\
Tracing block I/O. Ctrl-C to end.
STARTs          ENDs            COMM         PID    TYPE DEV      BLOCK        BYTES     LATms
10.000001       10.000501       Worker #1    700    WS   8,0      8            8192       0.50
10.000002       10.000502                    0      R    8,0      16           8192       0.50
10.000003       10.000503       cat          7      RM   8,16     16           4096       0.50
^C
Ending tracing...
""",
    "biosnoop": """\
TIME(s)     COMM           PID     DISK      T SECTOR     BYTES  P QUE(ms) LAT(ms)
0.000000    DOM Worker #3  700     sda       W 8          8192   R    0.01    0.50
0.000001    kworker/0:1H   90      sda       FF -1        0      R    0.01    0.50
0.000002    R              7       sda       R 16         8192   S    0.01    0.50
0.000003                   0       nvme0n1   R 16         4096   R    0.01    0.50
""",
    "fio": "fio version 2 iolog\n/my a add\n/my a open\n/my a write 4096 8192\n/my a wait 100 0\n"
           "/my a sync 0 0\n/my a read 8192 8192\n/my b read 8192 4096\n/my a close\n",
    "fio 3": "fio version 3 iolog\n1 /a add\n2 /a write 4096 8192\n3 /a trim 0 4096\n"
             "4 /a read 8192 8192\n5 /b read 8192 4096\n",
    "nbdkit": """\
2025-01-02 03:04:05.000001 Ready thread_model=3
2025-01-02 03:04:05.000002 connection=1 Connect export="" tls=0 size=0x100000
2025-01-02 03:04:05.000003 connection=2 Connect export="b c" tls=0 size=0x100000
2025-01-02 03:04:05.000004 connection=3 Connect export="" tls=0 size=0x100000
2025-01-02 03:04:05.000005 connection=1 Write id=1 offset=0x1000 count=0x2000 fua=0 ...
2025-01-02 03:04:05.000006 connection=1 ...Write id=1 return=0
2025-01-02 03:04:05.000007 connection=3 Read id=1 offset=0x2000 count=0x2000 ...
2025-01-02 03:04:05.000008 connection=2 Read id=1 offset=0x2000 count=0x1000 ...
2025-01-02 03:04:05.000009 connection=2 Disconnect transactions=1
""",
}
EXPECTED = {"accesses": 5, "read_hits": 1, "read_misses": 2, "hdd_writes": 2,
            "compulsory_misses": 4}
TABLES = ["spc", "msr", "csv", "alibaba", "tencent"]


def read(trace, *flags):
    """The detected format, the counts that EXPECTED has, and the notes."""
    result = sim(trace, "--policy", "lru", "--blocks", 100, "--json", *flags)
    (found,) = json.loads(result.stdout)
    name = re.search(r": (\w+) trace, ", result.stderr)[1]
    return name, {key: found[key] for key in EXPECTED}, result.stderr


def counts(trace, *flags):
    return read(trace, *flags)[1]


SAVED = {
    "as is": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian, unmarked": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "capitals": str.upper,
    "padded": lambda text: "".join(f"  {line} \t\n" for line in text.splitlines()),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "comments": lambda text: "# from 2024, 1 2 3\n" + text.replace("\n", '\n# it\'s "so\n'),
    "title": lambda text: "Block trace of web1\nDate: 2024-01-02\n\n" + text,
    "Latin-1 title": lambda text: b"Caf\xe9 server\n" + text.encode(),
    "no last newline": str.rstrip,
    "pasted": lambda text: "```\n\033[32m" + text.replace(" ", "\xa0") + "\033[0m```\n",
}


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_however_it_is_saved(name):
    expected = (name.split()[0], EXPECTED)
    for how, save in SAVED.items():
        assert read(save(SAMPLES[name]))[:2] == expected, how
    assert read(SAMPLES[name], "--format", expected[0])[:2] == expected


def quoted(text):
    return re.sub(r"[^,\n]+", r'"\g<0>"', text)


EXPORTED = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "   "),
    "spaces after commas": lambda text: text.replace(",", " , "),
    "quotes": quoted,
    "quotes and semicolons": lambda text: "sep=;\n" + quoted(text).replace(",", "; "),
    "empty column and rows": lambda text: text.replace("\n", ",\n,,,,\n"),
    "exponents": lambda text: text.replace("8192", "8.192E+03").replace("4096", "4096.0"),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_spreadsheets_export_them(name):
    for how, export in EXPORTED.items():
        assert read(export(SAMPLES[name]))[:2] == (name, EXPECTED), how


@pytest.mark.parametrize("trace, name", [
    ("8 16 0 0\n16 16 0 1\n", "lis"),
    ("1\n2\n2\n3\n", "blocks"),
    ('\ufeffmy blocks\r\n"1"\r\n 2 # again\r\n0x2,\r\n3', "blocks"),
    ("Block\n1\n2\n2\n3\n", "csv"),
])
def test_formats_of_reads_alone(trace, name):
    assert read(trace)[:2] == (name, {"accesses": 4, "read_hits": 1, "read_misses": 3,
                                      "hdd_writes": 0, "compulsory_misses": 3})


def table(header, *rows):
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize("trace", [
    table("version,op,size,lbn,lun", "1,2a,8192,8,0", "1,28,8192,16,0", "1,28,4096,16,1"),
    table("Offset (sectors),Length (KiB),R/W,Disk", "8,8,W,a", "16,8,R,A", "16,4,R,b"),
    table("block,blocks,is_write,dev", "1,2,1,0", "2,2,0,0.0", "2,1,false,1"),
    table("Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime", SAMPLES["msr"]),
    table("# op sector sectors disk", "W 8 16 0", "R 16 16 0", "R 16 8 1"),
    table("note,op,offset,size,disk", '"a, ""b""\nc",W,4096,8192,0', "#N/A,R,8192,8192,0",
          "note,op,offset,size,disk", ",R,8192,4096,1"),
    table("x\top\toffset\tsize\tdisk", "\tW\t4096\t8192\t0", "\tR\t8192\t8192\t0",
          "\tR\t8192\t4096\t1"),
])
def test_headers(trace):
    assert read(trace)[:2] == ("csv", EXPECTED)


@pytest.mark.parametrize("trace, line, flags", [
    (table("op,offset,size,disk", "W,8,8192,0", "R,16,8192,0", "R,16,4096,1"), 2,
     ["--offset-unit", "sectors"]),
    (table("op,lba,size,disk", "W,8,16,0", "R,16,16,0", "R,16,8,1"), 2, ["--length-unit", "512"]),
    (table("op,offset,size,disk", "W,1,2,0", "R,2,2,0", "R,2,1,1"), 2,
     ["--offset-unit", "blocks", "--length-unit", "4K"]),
    (table("op,address,size,disk", "W,4096,8192,0", "R,8192,8192,0", "R,8192,4096,1"), 1,
     ["--offset-unit", "bytes"]),
    (table("type,lba,sectors,disk", "0,8,16,0", "1,16,16,0", "1,16,8,1"), 2, ["--read-op", "1"]),
    (table("was,lba,sectors,disk", "W,8,16,0", "R,16,16,0", "R,16,8,1"), 1,
     ["--columns", "op=was"]),
    (table("0,W,4096,8192,77", "0,R,8192,8192,78", "1,R,8192,4096,79"), 1,
     ["--columns", "disk=1,op=2,offset=3,length=4"]),
    (SAMPLES["spc"] + "0,8,4096,x,0\n", 4, ["--skip-bad-lines"]),
    ("0,8x,4096,r,0\n" + SAMPLES["spc"], 1, ["--skip-bad-lines"]),
])
def test_a_message_names_the_line_and_the_flag_that_settles_it(trace, line, flags):
    message = refusal(trace)
    assert f"line {line}:" in message
    assert all(flag in message for flag in flags[::2])
    assert counts(trace, *flags) == EXPECTED


def test_a_doubtful_unit_stops_a_long_trace_early():
    trace = table("op,offset,size", *["R,8,4096"] * 5000, "not a row")
    assert "--offset-unit" in refusal(trace)


def test_unaligned_bytes_among_aligned_ones_are_bytes():
    trace = table("op,offset,size", "R,4096,4096", "R,8192,4096", "R,4095,2")
    assert one_run(trace)["accesses"] == 4


def test_blkparse_counts_another_stage_on_request():
    assert counts(SAMPLES["blkparse"], "--event", "D")["accesses"] == 2
    assert "--event" in refusal(SAMPLES["blkparse"].replace(" Q ", " G "), "--event", "Q")
    assert "--event is for blkparse" in refusal(SAMPLES["spc"], "--event", "D")


def test_every_line_left_out_is_reported():
    notes = read("A title\n# a comment\n0,0,0,r,0\n" + SAMPLES["spc"] + "0,0,512,d,0\nbad\nbad\n",
                 "--skip-bad-lines")[2]
    for note in ["titles: 1, the first on line 1", "comments: 1, the first on line 2",
                 "length 0: 1, the first on line 3", "nor write: 1, the first on line 7",
                 "bad lines: 2, the first on line 8"]:
        assert note in notes


@pytest.mark.parametrize("name, line, cause", [
    ("spc", "0,-8,4096,r,0", "is negative"),
    ("spc", "0,8.5,4096,r,0", "not a whole number"),
    ("spc", "0,8,4096,zap,0", "neither a read nor a write"),
    ("spc", "0,8,4096", "expected unit,sector"),
    ("spc", "0,99999999999999999999,512,r,0", "too large"),
    ("spc", "0,18014398509481984,512,r,0", "limit of 8 EiB"),
    ("spc", "0,0,1073741825,r,0", "limit of 1 GiB"),
    ("spc", "0,\033]0;x\a,512,r,0", '"?]0;x?"'),
    ("csv", '1,a,read,"4,097",512', "thousands separator"),
    ("csv", "1,a,read,512.000,512", "thousands separator"),
    ("csv", "1,a,read,4,096,512", "expected 5 columns"),
    ("csv", "1,a,read,8.99056E+11,512", "lost digits"),
    ("csv", "1,a,read,,512", "is empty"),
    ("csv", '1,a,"read,0,512', "quote is not closed"),
    ("wpa", 'Read,0.5,"8,192",0x2000,0,2', "sum of 2 requests"),
    ("tencent", "1538323201,16,8,2,4", "expected seconds,sector"),
    ("alibaba", "4,R,8192,40", "expected disk,R|W"),
    ("fiu", "30 7 cat 16 8 R 8", "expected time pid"),
    ("diskmon", "3\t0.4\t0.01\t1\tRead\t16", "expected number time"),
    ("iosnoop", "10.1 10.2 cat 7 R 8,16 16 40", "expected COMM PID"),
    ("biosnoop", "0.000004 cat 7 sda R 16 40", "expected TIME(s) COMM"),
    ("ftrace", "cat-7 [000] 10.1: block_rq_issue: 8,0 R 4096 () 16", "sector + sectors"),
    ("ftrace", "cat-7 [000] 10.", "expected process [cpu]"),
    ("disksim", "1 0 8 36028797018963968 1", "limit of 1 GiB"),
    ("msr", "1,web,0,Read,4096,40", "expected time,host"),
    ("blkparse", "8,0 0 3 0.1 700 Q W 16", "sector + sectors"),
    ("fio", "/a read 0", "expected file action"),
    ("nbdkit", "2025-01-02 03:04:06.1 connection=1 Read id=2 offset=0x0", "length"),
])
def test_bad_lines(name, line, cause):
    message = refusal(SAMPLES[name] + line + "\n")
    assert f"line {SAMPLES[name].count(chr(10)) + 1}: " in message
    assert cause in message


def test_requests_at_the_limits():
    assert one_run("0,0,1073741824,r,0\n")["accesses"] == 1 << 18
    assert one_run(f"0,{(1 << 54) - 1},512,r,0\n1,0,512,r,0\n")["compulsory_misses"] == 2
    disks = "".join(f"{disk},0,512,r,0\n" for disk in range(65536))
    assert one_run(disks)["compulsory_misses"] == 65536
    assert "line 65537: more disks than the limit" in refusal(disks + "65536,0,512,r,0\n")


def test_an_endless_line_is_refused():
    with subprocess.Popen(["sh", "-c", "echo 1; exec tr '\\0' 7 </dev/zero"],
                          stdout=subprocess.PIPE) as source:
        pipe = source.stdout.fileno()
        message = refusal(None, f"/dev/fd/{pipe}", "--skip-bad-lines", pass_fds=[pipe])
    assert "line 2 is longer than the limit of 1 MiB" in message


def tar_of(text):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as archive:
        member = tarfile.TarInfo("trace")
        member.size = len(text)
        archive.addfile(member, io.BytesIO(text))
    return data.getvalue()


@pytest.mark.parametrize("trace, cause", [
    ("", "is empty"),
    ("# nothing\n\n", "is empty"),
    (gzip.compress(b""), "is empty"),
    ("op,offset,size\n", "no reads or writes"),
    ("Dear diary\n" * 500, "--format"),
    ("fio version 1 iolog\n", "version 2"),
    (b"1\n2\n\0\0\0\n", "line 3 holds binary data"),
    (b"\x07tae" + bytes(44), "blkparse"),
    (tar_of(b"1\n"), "tar archive"),
    (b"PK\3\4" + bytes(40), "unzip -p"),
    (b"PERFILE2" + bytes(40), "perf script"),
    (b"\x17\x08Dtracing" + bytes(40), "trace-cmd report"),
    ('0,"42,932,745",512,w,0.5\n', "thousands separators"),
    ("1\n2\n".encode("utf-16")[:-1], "cut short"),
], ids=range(14))
def test_input_that_is_no_trace(trace, cause):
    assert cause in refusal(trace)


def test_files_that_cannot_be_read(folder):
    assert "missing: cannot open it: No such file" in refusal(folder / "missing")
    assert "Is a directory" in refusal(folder)


def zstd(data):
    return subprocess.run(["zstd", "-c"], input=data, capture_output=True, check=True).stdout


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstd],
                         ids=["gz", "bz2", "xz", "zst"])
def test_compression(compress, folder):
    packed = compress(block_list(n * n % 10007 for n in range(60000)).encode())
    path = folder / "no extension"
    path.write_bytes(packed)
    assert one_run(path)["accesses"] == 60000
    assert one_run(packed + packed)["accesses"] == 120000
    for size in (20, len(packed) // 2, len(packed) - 9, len(packed) - 1):
        assert "cut short" in refusal(packed[:size], "--skip-bad-lines"), size
    for place in (len(packed) // 3, len(packed) - 5, len(packed), len(packed) + 1):
        damaged = bytearray(packed + packed)
        damaged[place] ^= 0x10
        for flags in ([], ["--skip-bad-lines"]):
            assert "is damaged" in refusal(bytes(damaged), *flags), place


@pytest.mark.parametrize("changed", [b"1235", b"12x4"])
def test_damage_that_only_the_checksum_of_gzip_shows(changed):
    stored = gzip.compress(b"1\n1234\n" + b"7\n" * 100000, compresslevel=0)
    assert "incorrect data check" in refusal(stored.replace(b"1234", changed))


def test_gzip_that_is_padded_or_packed_twice():
    packed = gzip.compress(b"1\n2\n")
    assert one_run(packed + bytes(100000))["accesses"] == 2
    assert one_run(gzip.compress(packed))["accesses"] == 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_line_ends_and_characters_across_buffers(encoding):
    text = "7\r\n#\U0001f4be\r\n#\r\n" * 40000
    assert one_run(text.encode(encoding))["accesses"] == 40000
    assert "line 120001:" in refusal((text + "x").encode(encoding))


def test_a_log_that_fio_wrote(folder):
    log = folder / "iolog"
    report = run("fio", "--name=job", f"--filename={folder}/my disk", "--size=1M", "--rw=randrw",
                 "--bs=8k", "--fsync=20", f"--write_iolog={log}", "--output-format=json").stdout
    job = json.loads(report)["jobs"][0]
    assert read(log)[:2] == ("fio", {
        "accesses": 256, "read_hits": 0, "read_misses": job["read"]["io_bytes"] // 4096,
        "hdd_writes": job["write"]["io_bytes"] // 4096, "compulsory_misses": 256})


def test_a_log_that_nbdkit_wrote(nbdkit, folder):
    log = folder / "log"
    server = nbdkit("--filter=log", "memory", "1M", f"logfile={log}")
    first, second = server.connect(), server.connect()
    first.pwrite(bytes(8192), 4096)
    first.flush()
    second.pread(8192, 8192)
    second.zero(4096, 0)
    second.trim(4096, 0)
    second.cache(4096, 0)
    second.block_status(4096, 0, lambda *_: 0)
    first.pread(1, 65536)
    server.stop()
    name, found, notes = read(log)
    assert (name, found) == ("nbdkit", EXPECTED)
    assert "neither read nor write: 5," in notes
