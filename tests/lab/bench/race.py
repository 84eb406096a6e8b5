"""Races the kernel's caches and our three favor= settings on block traces.

Results are added to a file as they arrive, and the newest for each trace and cache counts. So
--caches repeats a part of the race, and --caches '' only reports.
"""
import argparse
import concurrent.futures
import json
import sys
from pathlib import Path

from tests.lab.bench.chart import chart
from tests.lab.bench.heat import Result, Trace, read_spc, run_heat
from tests.lab.bench.standings import FAVORS, PEERS, Standings, goals, table
from tests.lab.rig.build import BUILD
from tests.lab.rig.disks import MODEL


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", nargs="+", type=Path, help=".spc or .spc.xz files, or folders")
    parser.add_argument("--caches", default=",".join(PEERS + FAVORS),
                        help="some of %(default)s and none")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE",
                        help="a parameter for the plugin")
    parser.add_argument("--requests", type=int, default=100_000, help="to replay of each trace")
    parser.add_argument("--jobs", type=int, default=3, help="guests at once")
    parser.add_argument("--results", type=Path, default=BUILD / "race.jsonl")
    args = parser.parse_args()
    args.caches = [cache for cache in args.caches.split(",") if cache]
    for cache in set(args.caches) - {"none", *PEERS, *FAVORS}:
        parser.error(f"unknown cache '{cache}': use none, {', '.join(PEERS + FAVORS)}")
    files = []
    for path in args.traces:
        found = [path] if path.is_file() else sorted([*path.glob("*.spc"), *path.glob("*.spc.xz")])
        if not found:
            parser.error(f"{path} is neither a trace nor a folder with .spc or .spc.xz files")
        files += found
    args.traces = files
    return args


def race(trace: Trace, cache: str, args: argparse.Namespace) -> Result:
    settings = args.set if cache in FAVORS else []
    figures = (run_heat(trace, "hybrid", [f"favor={cache}", *settings]) if cache in FAVORS
               else run_heat(trace, cache, []))
    return {"trace": trace.name, "cache": cache, "settings": settings, "limit": args.requests,
            **figures}


def run_heats(traces: list[Trace], args: argparse.Namespace) -> int:
    """Returns how many failed."""
    failures = 0
    pool = concurrent.futures.ThreadPoolExecutor(args.jobs)
    heats = {pool.submit(race, trace, cache, args): f"{cache} on {trace.name}"
             for trace in traces for cache in args.caches
             # dm-writecache caches no reads.
             if cache != "dm-writecache" or any(verb == "write" for verb, _, _ in trace.requests)}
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


def load_standings(traces: list[Trace], args: argparse.Namespace) -> Standings:
    standings: Standings = {trace.name: {} for trace in traces}
    for result in map(json.loads, args.results.read_text().splitlines()):
        if result["trace"] in standings and result["limit"] == args.requests:
            standings[result["trace"]][result["cache"]] = result
    return {trace: results for trace, results in standings.items() if results}


def main() -> int:
    args = parse_arguments()
    traces = [read_spc(path, args.requests) for path in args.traces]
    args.results.touch()
    failures = run_heats(traces, args)
    standings = load_standings(traces, args)
    picture = args.results.with_suffix(".svg")
    picture.write_text(chart(standings))
    print("", *table(standings), *goals(standings), f"\nThe HDD is {MODEL}.",
          f"Results: {args.results}\nChart: {picture}", sep="\n")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
