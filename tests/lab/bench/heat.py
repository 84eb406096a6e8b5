"""One heat of the race: one load through one cache, in a guest, over modelled disks."""
import dataclasses
import itertools
import json
import lzma
import shlex
from pathlib import Path
from typing import Any

from tests.lab.rig.build import GIB, KIB, MIB, ROOT, run
from tests.lab.rig.disks import counted_disk, scratch_folder
from tests.lab.rig.images import sparse_image

Result = dict[str, Any]
SECTOR = 512
SSD_SHARE = 0.2  # of the bytes that the requests touch; the cache's metadata must fit in it too
LEAST_SSD = 64 * MIB
MAP_RAM_SHARE = 0.002  # of the SSD: what the default of 2 GiB is to an SSD of 1 TB
SCRIPT_HDD = 32 * GIB
MODELS = "The HDD is a model of a 7200 rpm drive with a buffer, and the SSD's flash is a model too."
REPLAY = """cp iolog /run/iolog
fio --name=replay --read_iolog=/run/iolog --replay_redirect="$dev" --replay_no_stall=1 --direct=1 \\
  --ioengine=libaio --iodepth=4 --refill_buffers --output-format=json >fio.json
"""


@dataclasses.dataclass(frozen=True)
class Load:
    name: str
    script: str  # for bash, which finds the cached device in $dev
    requests: list[tuple[str, int, int]]  # of a trace: verb, offset, length

    def writes(self) -> bool:
        return not self.requests or any(verb == "write" for verb, _, _ in self.requests)

    def touched_bytes(self) -> int:
        return len({block for _, offset, length in self.requests
                    for block in range(offset >> 12, (offset + length + 4095) >> 12)}) << 12


def round_up(value: int, unit: int) -> int:
    return -(-value // unit) * unit


def load_name(file_name: str) -> str:
    return file_name.removesuffix(".xz").removesuffix(".spc")


def read_spc(path: Path, limit: int) -> Load:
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
    return Load(load_name(path.name), REPLAY, requests)


def read_load(path: Path, limit: int) -> Load:
    return Load(path.name, path.read_text(), []) if path.suffix == ".sh" else read_spc(path, limit)


def replayed_requests(report: str) -> int:
    job = json.loads(report[report.index("{"):])["jobs"][0]
    return int(job["read"]["total_ios"] + job["write"]["total_ios"])


def run_heat(load: Load, cache: str, parameters: list[str]) -> Result:
    """HDD time and writes span the load and the writing back of all dirty data."""
    touched = load.touched_bytes()
    ssd_size = max(LEAST_SSD, round(touched * SSD_SHARE / MIB) * MIB)
    end = max((offset + length for _, offset, length in load.requests), default=SCRIPT_HDD)
    map_ram = f"{round(ssd_size * MAP_RAM_SHARE) // KIB}K"
    with scratch_folder() as folder:
        (folder / "iolog").write_text(
            "fio version 2 iolog\nd add\nd open\n"
            + "".join("d %s %d %d\n" % request for request in load.requests) + "d close\n")
        (folder / "load").write_text(load.script)
        (folder / "job").write_text(shlex.join(
            ["bash", "/run/source/tests/lab/bench/heat.sh", cache, map_ram, *parameters]))
        with (counted_disk(sparse_image(folder / "ssd", ssd_size), "model=ssd",
                           f"stats={folder}/ssd.json") as ssd_server,
              counted_disk(sparse_image(folder / "hdd", (end // MIB + 2) * MIB), "model=drive",
                           f"stats={folder}/hdd.json") as hdd_server):
            run(ROOT / "tests/guest/run", folder / "job", ssd_server.uri, hdd_server.uri)
        before, after = ([json.loads(line) for line in (folder / name).read_text().split()]
                         for name in ("before", "after"))
        replayed = replayed_requests((folder / "fio.json").read_text()) if load.requests else 0
        seconds = int((folder / "seconds").read_text())
    ssd, hdd = ({key: new[key] - old[key] for key in new} for new, old in zip(after, before))
    return {
        "cache": cache, "trace": load.name, "model": "drive",
        "settings": " ".join(["--map-ram", map_ram, *parameters]) if cache == "hybrid" else "",
        "requests": replayed, "touched_mb": touched // MIB, "ssd_mb": ssd_size // MIB,
        "replay_s": seconds, "hdd_busy_s": round(hdd["busy_s"], 2), "hdd_reads": hdd["reads"],
        "hdd_writes": hdd["writes"], "ssd_write_mb": round(ssd["write_bytes"] / MIB, 1),
        "flash_write_mb": round(ssd["flash_bytes"] / MIB, 1),
    }
