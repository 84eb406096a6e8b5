"""Counts how often the simulation reached each rare path of the engine. `make branches` runs this.

A path is a line, or one outcome of a condition on a line that deals with a failure or with
recovery. Each must have been reached, unless it is excused below.
"""
import json
import re
import subprocess
import sys
from collections import Counter
from typing import NamedTuple

from tests.lab.rig.build import ROOT

SELDOM = 10
FOLDERS = ("core/engine/", "core/ondisk/")
TROUBLE = re.compile(r"result|fail|error|-E[A-Z]+|damage|lost|spoiled|torn|unreliable", re.I)
RECOVERY = ("store/scan.c", "store/recover.c", "store/resume.c")


class Excuse(NamedTuple):
    reason: str
    places: str  # a pattern for "file function: text of the line"


EXCUSES = [
    Excuse("the system refuses a thread, or has less RAM than the cache needs",
           r"memory_check:|cache_start:|allocate: (if \(result\)|return result)"),
    Excuse("the cache has no SSD, no HDD or no state-dir",
           r"cache_check: (return 0|compare && hdd)|memory_needed:|cache_open: .*setup->ssd"
           r"|store_in_service:|store_create: return store|markers \? "),
    Excuse("only metadata forged with a right checksum gets here; that is the fuzzers' work",
           r"ondisk/.*(return false|sane \?)|read_copies:|map_index:|check_entries_fit:"
           r"|replay(_changes|_slice)?: .*(page_get_|replay_|map_index|return false|scan_damaged)"
           r"|header(\.|->)(draft|pages|index|changes)|is_page:|before = start \?"),
    Excuse("only a broken promise gets here", r"compare_with_hdd: differing"),
    Excuse("the callers rule it out",
           r"map_cut: (map_retire|return NO_SLOT)|is_new_entry:|undo_torn: if \(map_state"
           r"|has_tile:|FOR_EACH_PIECE"),
    Excuse("nothing has failed: it takes a larger cache, a longer run or a real device",
           r"common/(areas|latency|shortlist)\.c|request/(bypass|streams)\.c|ram_has:|breathe:"
           r"|cleaner_begin_selecting:|volume_stop_waiting:|residency_expel: continue"),
    Excuse("possible, but too rare for a run of this length to be sure of",
           r"-ENOBUFS|cut_what_went_to_hdd: for|complete_from_hdd: if|store_patrol: await"
           r"|merge_step: .*ssd_unreliable|cache_wipe_and_discard: \*may_be_readable"),
]


class Path(NamedTuple):
    file: str
    line: int
    function: str
    outcome: int  # counts from 1; 0 stands for the line itself

    def text(self):
        return (ROOT / self.file).read_text().splitlines()[self.line - 1].strip()


def count_paths(objects):
    """An inline function's counts are summed over the files that use it."""
    command = ["gcov", "--branch-probabilities", "--json-format", "--stdout", *objects]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    counts = Counter()
    for file in (file for unit in report.splitlines() for file in json.loads(unit)["files"]):
        name = file["file"].removeprefix("./")
        if not name.startswith(FOLDERS):
            continue
        source = (ROOT / name).read_text().splitlines()
        for line in file["lines"]:
            place = name, line["line_number"], line["function_name"]
            counts[Path(*place, 0)] += line["count"]
            if name.endswith(RECOVERY) or TROUBLE.search(source[line["line_number"] - 1]):
                for number, branch in enumerate(line["branches"], 1):
                    counts[Path(*place, number)] += branch["count"]
    return {path: count for path, count in counts.items()
            if not path.outcome or counts[path._replace(outcome=0)]}


def excuse_for(path):
    words = f"{path.file} {path.function}: {path.text()}"
    return next((excuse for excuse in EXCUSES if re.search(excuse.places, words)), None)


def show(title, paths, counts):
    print(f"\n{title}: {len(paths)}")
    for path in paths:
        outcome = f" outcome {path.outcome}" if path.outcome else ""
        print(f"{counts[path]:3} {path.file}:{path.line} {path.function}{outcome}: {path.text()}")


def main():
    counts = count_paths(sys.argv[1:])
    never = {path: excuse_for(path) for path in sorted(counts) if not counts[path]}
    show(f"Reached fewer than {SELDOM} times",
         [path for path in sorted(counts) if 0 < counts[path] < SELDOM], counts)
    for excuse in EXCUSES:
        excused = [path for path in never if never[path] is excuse]
        show(f"Excused ({excuse.reason})", excused, counts)
    missed = [path for path in never if not never[path]]
    show("Never reached", missed, counts)
    print(f"\n{len(counts) - len(never)} of {len(counts)} paths were reached, "
          f"{len(never) - len(missed)} are excused, and {len(missed)} are not")
    return 1 if missed or not counts else 0


if __name__ == "__main__":
    sys.exit(main())
