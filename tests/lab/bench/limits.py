"""The cache at its limits, through the plugin with its default settings."""
from tests.lab.bench import loads, scale
from tests.lab.bench.arguments import benchmark_parser
from tests.lab.rig.disks import MODEL, scratch_folder

GROUPS = {group.__name__: group
          for group in (loads.worst, loads.scan, loads.cleaning, scale.memory, scale.start)}


def main() -> None:
    parser = benchmark_parser(__doc__, seconds=4, rounds=3)
    parser.add_argument("--only", action="append", choices=GROUPS)
    parser.add_argument("--blocks", type=int, default=1_000_000,
                        help="of the large cache; the start is timed at ten times this too")
    args = parser.parse_args()
    print(f"The HDD of the worst cases and of the cleaning is {MODEL}.\n{'':82}figure  goal")
    for name in args.only or GROUPS:
        with scratch_folder() as folder:
            for what, figure, goal in GROUPS[name](folder, args):
                print(f"{what:82}{figure:>6}  {goal}", flush=True)


if __name__ == "__main__":
    main()
