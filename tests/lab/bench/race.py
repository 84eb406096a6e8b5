"""Races the kernel's caches and our favor= settings, on block traces and on filesystem loads.

Results are added to a file as they arrive, and the newest for each load and cache counts. So
--caches repeats a part of the race, and --caches '' only reports and draws. The file may also have
results from elsewhere: lines of JSON with cache, trace, hdd_busy_s and flash_write_mb.
"""
import argparse
import concurrent.futures
import json
import sys
from pathlib import Path

from tests.lab.bench.chart import chart
from tests.lab.bench.heat import MODELS, Load, read_load, run_heat
from tests.lab.bench.standings import CACHES, FAVORS, goals, rank, table
from tests.lab.rig.build import BUILD, ROOT


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loads", nargs="*", type=Path, default=[ROOT / "tests/lab/loads"],
                        help=".spc or .spc.xz traces, .sh scripts that work on $dev, or folders "
                        "of them (tests/lab/loads)")
    parser.add_argument("--caches", default=",".join(CACHES), help="some of %(default)s")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE",
                        help="a parameter for the plugin")
    parser.add_argument("--requests", type=int, default=100_000, help="to replay of each trace")
    parser.add_argument("--jobs", type=int, default=3, help="guests at once")
    parser.add_argument("--results", type=Path, default=BUILD / "race.jsonl")
    parser.add_argument("--chart", type=Path, help="the SVG to draw (beside the results)")
    args = parser.parse_args()
    args.caches = [cache for cache in args.caches.split(",") if cache]
    for cache in set(args.caches) - set(CACHES):
        parser.error(f"unknown cache '{cache}': use {', '.join(CACHES)}")
    files = []
    for path in args.loads:
        found = [path] if path.is_file() else sorted(
            file for pattern in ("*.sh", "*.spc", "*.spc.xz") for file in path.glob(pattern))
        if not found:
            parser.error(f"{path} is neither a load nor a folder with .sh, .spc or .spc.xz files")
        files += found
    args.loads = files
    return args


def run_heats(loads: list[Load], args: argparse.Namespace) -> int:
    """Returns how many failed."""
    failures = 0
    pool = concurrent.futures.ThreadPoolExecutor(args.jobs)
    heats = {(pool.submit(run_heat, load, "hybrid", [f"favor={cache}", *args.set])
              if cache in FAVORS else pool.submit(run_heat, load, cache, [])):
             f"{cache} on {load.name}"
             for load in loads for cache in args.caches
             if cache != "dm-writecache" or load.writes()}  # it caches no reads
    try:
        for heat in concurrent.futures.as_completed(heats):
            if heat.exception():
                print(f"{heats[heat]} failed: {heat.exception()}", file=sys.stderr)
                failures += 1
                continue
            with open(args.results, "a") as results:
                for out in results, sys.stdout:
                    print(json.dumps(heat.result()), file=out, flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return failures


def main() -> int:
    args = parse_arguments()
    failures = 0
    if args.caches:
        args.results.touch()
        failures = run_heats([read_load(path, args.requests) for path in args.loads], args)
    standings, notes = rank(args.results.read_text().splitlines() if args.results.exists() else [])
    for note in notes:
        print(note, file=sys.stderr)
    if not standings:
        raise SystemExit(f"{args.results} has no results: race first, or name other --results")
    picture = args.chart or args.results.with_suffix(".svg")
    picture.write_text(chart(standings))
    print("", *table(standings), *goals(standings), f"\n{MODELS}",
          f"Results: {args.results}\nChart: {picture}", sep="\n")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
