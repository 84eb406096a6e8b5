"""One heat of the race: one trace through one cache, in a guest, over a modelled hard disk."""
import dataclasses
import itertools
import json
import lzma
import shlex
from pathlib import Path
from typing import Any

from tests.lab.rig.build import MIB, ROOT, run
from tests.lab.rig.disks import counted_disk, modelled_hdd, scratch_folder
from tests.lab.rig.images import sparse_image

Result = dict[str, Any]
SECTOR = 512
SSD_SHARE = 0.2  # of the bytes that the requests touch; the cache's metadata must fit in it too
LEAST_SSD = 64 * MIB
DEPTH = 4


@dataclasses.dataclass(frozen=True)
class Trace:
    name: str
    requests: list[tuple[str, int, int]]  # verb, offset, length

    def touched_bytes(self) -> int:
        return len({block for _, offset, length in self.requests
                    for block in range(offset >> 12, (offset + length + 4095) >> 12)}) << 12


def round_up(value: int, unit: int) -> int:
    return -(-value // unit) * unit


def read_spc(path: Path, limit: int) -> Trace:
    """Reads `unit,sector,bytes,r|w,...`, with the trace's units laid end to end."""
    rows = []
    ends: dict[int, int] = {}
    with (lzma.open(path, "rt", encoding="utf-8-sig") if path.suffix == ".xz"
          else open(path, encoding="utf-8-sig")) as file:
        lines = ((number, line) for number, line in enumerate(file, 1) if line.strip())
        for number, line in itertools.islice(lines, limit):
            try:
                fields = line.split(",")
                unit, sector, size = map(int, fields[:3])
                verb = {"r": "read", "w": "write"}[fields[3].strip().lower()]
            except (ValueError, LookupError):
                raise SystemExit(f"{path}:{number}: not unit,sector,bytes,r|w") from None
            offset, length = sector * SECTOR, round_up(size, SECTOR)
            ends[unit] = max(ends.get(unit, 0), round_up(offset + length, MIB))
            rows.append((unit, verb, offset, length))
    units = sorted(ends)
    starts = dict(zip(units, itertools.accumulate((ends[unit] for unit in units), initial=0)))
    requests = [(verb, starts[unit] + offset, size) for unit, verb, offset, size in rows if size]
    if not requests:
        raise SystemExit(f"{path}: no requests")
    return Trace(path.name.removesuffix(".xz").removesuffix(".spc"), requests)


def run_heat(trace: Trace, cache: str, parameters: list[str]) -> Result:
    """HDD time and SSD writes span the replay and the writing back of all dirty data."""
    touched = trace.touched_bytes()
    ssd_size = max(LEAST_SSD, round(touched * SSD_SHARE / MIB) * MIB)
    hdd_size = (max(offset + length for _, offset, length in trace.requests) // MIB + 2) * MIB
    with scratch_folder() as folder:
        (folder / "iolog").write_text(
            "fio version 2 iolog\nd add\nd open\n"
            + "".join("d %s %d %d\n" % request for request in trace.requests) + "d close\n")
        (folder / "job").write_text(shlex.join(
            ["bash", "/run/source/tests/lab/bench/heat.sh", cache, str(DEPTH), *parameters]))
        with (counted_disk(sparse_image(folder / "ssd", ssd_size),
                           f"stats={folder}/ssd.json") as ssd_server,
              modelled_hdd(sparse_image(folder / "hdd", hdd_size),
                           f"stats={folder}/hdd.json") as hdd_server):
            run(ROOT / "tests/guest/run", folder / "job", ssd_server.uri, hdd_server.uri)
        before, after = ([json.loads(line) for line in (folder / name).read_text().split()]
                         for name in ("before", "after"))
        report = (folder / "fio.json").read_text()
    ssd, hdd = ({key: new[key] - old[key] for key in new} for new, old in zip(after, before))
    job = json.loads(report[report.index("{"):])["jobs"][0]
    return {
        "requests": job["read"]["total_ios"] + job["write"]["total_ios"],
        "touched_mb": touched // MIB, "ssd_mb": ssd_size // MIB,
        "replay_s": round(max(job["read"]["runtime"], job["write"]["runtime"]) / 1e3, 1),
        "hdd_busy_s": round(hdd["busy_s"], 2), "hdd_reads": hdd["reads"],
        "hdd_writes": hdd["writes"], "ssd_write_mb": round(ssd["write_bytes"] / MIB, 1),
    }
