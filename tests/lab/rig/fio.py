"""fio as an NBD client."""
import json
import tempfile
from pathlib import Path
from typing import Any

from tests.lab.rig.build import run


def fio(uri: str, **options: object) -> dict[str, Any]:
    """Runs one job, and returns fio's report of it. Any I/O or verification error raises."""
    with tempfile.TemporaryDirectory() as folder:
        run("fio", "--name=job", "--ioengine=nbd", f"--uri={uri}", "--group_reporting", "--thread",
            "--output-format=json", "--output=report",
            *(f"--{key}={value}" for key, value in options.items()), cwd=folder)
        report = Path(folder, "report").read_text()
    job: dict[str, Any] = json.loads(report[report.index("{"):])["jobs"][0]
    if job["error"]:
        raise RuntimeError(f"fio failed: {report}")
    return job


def fio_verify(uri: str, **options: object) -> dict[str, Any]:
    """Writes at random in mixed sizes, reads back while it does and at the end, and compares."""
    return fio(uri, **{"rw": "randwrite", "bsrange": "512-128k", "iodepth": 16, "verify": "crc32c",
                       "verify_backlog": 256, "verify_fatal": 1, **options})


def iops(uri: str, seconds: float, **options: object) -> float:
    """Reads and writes a second, over a run of the given length."""
    job = fio(uri, time_based=1, runtime=f"{seconds * 1000:.0f}ms", **options)
    return float(job["read"]["iops"] + job["write"]["iops"])
