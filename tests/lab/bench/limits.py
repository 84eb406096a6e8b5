"""The cache at its limits, through the plugin with its default settings."""
from tests.lab.bench import loads, scale
from tests.lab.bench.arguments import benchmark_parser
from tests.lab.bench.groups import run_groups
from tests.lab.rig.disks import MODEL


def main() -> None:
    parser = benchmark_parser(__doc__, seconds=4, rounds=3)
    parser.add_argument("--blocks", type=int, default=1_000_000,
                        help="of the large cache; the start is timed at ten times this too")
    run_groups(parser, f"The HDD of the worst cases and of the cleaning is {MODEL}.",
               loads.worst, loads.scan, loads.cleaning, scale.memory, scale.start)


if __name__ == "__main__":
    main()
