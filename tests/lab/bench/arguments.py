"""What the benchmarks' command lines have in common."""
import argparse
from typing import Optional


def setting(word: str) -> tuple[str, str]:
    key, equals, value = word.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{word}' is no plugin parameter: write KEY=VALUE")
    return key.replace("-", "_"), value


def benchmark_parser(description: Optional[str], seconds: float,
                     rounds: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("settings", nargs="*", type=setting, metavar="KEY=VALUE",
                        help="parameters for the plugin")
    parser.add_argument("--seconds", type=float, default=seconds, help="of one measurement")
    parser.add_argument("--rounds", type=int, default=rounds, help="to take the median of")
    return parser
