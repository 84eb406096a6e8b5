"""The hit path's speed, as a share of a plugin that only passes requests to the SSD."""
import argparse
from statistics import median

from tests.lab.bench.arguments import benchmark_parser
from tests.lab.bench.usage import cpu_seconds
from tests.lab.rig.build import BUILD, MIB
from tests.lab.rig.disks import new_cache, scratch_folder
from tests.lab.rig.fio import fio, iops
from tests.lab.rig.images import filled_image
from tests.lab.rig.nbdkit import Nbdkit
from tests.lab.rig.server import Server, hit_rate

SCATTERED = "1 MiB reads of rewritten blocks"
# Writes move blocks about the SSD, so the order matters: the last case shows what that costs.
CASES: list[tuple[str, str, dict[str, object]]] = [
    ("4 KiB reads, depth 1", "0.9", {"rw": "randread", "bs": "4k", "iodepth": 1}),
    ("4 KiB reads, depth 32", "0.9", {"rw": "randread", "bs": "4k", "iodepth": 32}),
    ("1 MiB reads, depth 4", "0.9", {"rw": "randread", "bs": "1m", "iodepth": 4}),
    ("4 KiB writes, depth 32", "0.9", {"rw": "randwrite", "bs": "4k", "iodepth": 32}),
    ("4 KiB write plus flush", "0.9", {"rw": "randwrite", "bs": "4k", "iodepth": 1, "fsync": 1}),
    (SCATTERED, "0.7", {"rw": "randread", "bs": "1m", "iodepth": 4}),
]


def compare(floor: Nbdkit, cache: Server, args: argparse.Namespace, job: dict[str, object]) -> str:
    """The two take turns at going first, so that a drifting machine favours neither."""
    rates: dict[Nbdkit, list[float]] = {floor: [], cache: []}
    before, cpu_before = cache.status(), {server: cpu_seconds(server) for server in rates}
    for turn in range(args.rounds):
        for server in (floor, cache) if turn % 2 else (cache, floor):
            rates[server].append(iops(server.uri, args.seconds, size=f"{args.mib}m",
                                      randseed=turn + 1, **job))
    shares = [ours / limit for ours, limit in zip(rates[cache], rates[floor])]
    costs = ((cpu_seconds(server) - cpu_before[server]) * 1e6 / (sum(rates[server]) * args.seconds)
             for server in (floor, cache))
    return (f"{median(rates[floor]):9.0f} {median(rates[cache]):9.0f} "
            f"{'/'.join(f'{cost:.0f}' for cost in costs):>9} "
            f"{hit_rate(before, cache.status()):7.1%} "
            f"{min(shares):5.2f}-{max(shares):4.2f} {median(shares):6.2f}")


def main() -> None:
    parser = benchmark_parser(__doc__, seconds=2, rounds=5)
    parser.add_argument("--mib", type=int, default=256, help="size of the data that is hit")
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    args = parser.parse_args()
    size = args.mib * MIB
    with scratch_folder() as folder:
        floor_image, ssd, hdd = (filled_image(folder / name, length) for name, length in
                                 (("floor", size), ("ssd", 2 * size), ("hdd", size)))
        # Idle cleaning would run during the floor's turns, and slow it. Without --force, an SSD
        # that is larger than its HDD and full of noise looks like a mistake.
        with (new_cache(ssd, hdd, {"idle_delay": 0, **dict(args.settings)}, "--force") as cache,
              Nbdkit(BUILD / "tests/lab/rig/floor.so", f"file={floor_image}") as floor):
            cache.warm(size)
            print(f"Hits on {args.mib} MiB with policy={cache.status()['policy']}: requests a "
                  f"second, medians of {args.rounds} rounds of {args.seconds:g} s\n"
                  f"{'':32}{'floor':>9} {'hybrid':>9} {'CPU us':>9} {'hits':>7} {'range':>9} "
                  f"{'share':>6}  goal")
            for name, goal, job in CASES:
                if args.only not in name:
                    continue
                if name == SCATTERED:
                    fio(cache.uri, rw="randwrite", bs="4k", iodepth=32, size=size, end_fsync=1)
                print(f"{name:32}{compare(floor, cache, args, job)} {goal:>5}", flush=True)


if __name__ == "__main__":
    main()
