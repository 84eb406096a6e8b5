"""What the benchmarks' command lines have in common."""
import argparse
from typing import Optional


def setting(word: str) -> tuple[str, str]:
    key, equals, value = word.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{word}' is no plugin parameter: write KEY=VALUE")
    return key.replace("-", "_"), value


def benchmark_parser(description: Optional[str], seconds: Optional[float] = None,
                     rounds: Optional[int] = None) -> argparse.ArgumentParser:
    """Only a benchmark that gives a default for --seconds or --rounds takes that flag."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("settings", nargs="*", type=setting, metavar="KEY=VALUE",
                        help="parameters for the plugin")
    if seconds:
        parser.add_argument("--seconds", type=float, default=seconds, help="of one measurement")
    if rounds:
        parser.add_argument("--rounds", type=int, default=rounds, help="to take the median of")
    return parser
