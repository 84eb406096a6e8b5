"""The race's results as a table, and against its goals."""
import json
import re
from statistics import geometric_mean
from typing import Iterable, Iterator, Optional

from tests.lab.bench.heat import MAP_RAM_SHARE, Result, load_name
from tests.lab.rig.build import KIB

PEERS = ["bcache", "dm-cache", "dm-writecache"]
FAVORS = ["speed", "balance", "endurance"]
CACHES = ["none", *PEERS, *FAVORS]
DEFAULT_FAVOR = "balance"
FIGURES = ("hdd_busy_s", "flash_write_mb")
Standings = dict[str, dict[str, Result]]  # by load, then by cache
Ratios = tuple[Optional[float], Optional[float], Optional[float]]

# The default's goals, in the order of `ratios`.
USUAL_GOALS = (0.7, None, None)
GOALS: dict[str, Ratios] = {"files.sh": (1, None, None), "database.sh": (0.6, None, 0.9)}
MEAN_GOALS = (None, 0.5, 1)


def parse_result(line: str) -> Result:
    """Our cache goes by the name of its favor=. Raises ValueError if the line is no result."""
    result = json.loads(line)
    if not (isinstance(result, dict) and isinstance(result.get("trace"), str)
            and result.get("cache") in ("hybrid", *CACHES)
            and all(isinstance(result.get(key), (int, float)) for key in FIGURES)):
        raise ValueError(f"it needs a known cache, trace, {' and '.join(FIGURES)}")
    if result["cache"] == "hybrid":
        result["cache"] = [DEFAULT_FAVOR, *re.findall(rf"favor=({'|'.join(FAVORS)})",
                                                      result.get("settings", ""))][-1]
    return {**result, "trace": load_name(result["trace"])}


def objection(result: Result) -> Optional[str]:
    """Why a result is not one of this race. What a line leaves unsaid is taken to be as here."""
    if result.get("model", "drive") != "drive":
        return "its HDD is another model"
    if result["cache"] in FAVORS and "ssd_mb" in result:
        found = re.search(r"--map-ram (\d+)K", result.get("settings", ""))
        if not found or abs(int(found[1]) - result["ssd_mb"] * KIB * MAP_RAM_SHARE) > 1:
            return f"its --map-ram is not {MAP_RAM_SHARE} of the SSD"
    return None


def rank(lines: Iterable[str]) -> tuple[Standings, list[str]]:
    """The newest result for each load and cache counts. Also says which lines are left out. Lines
    that are not JSON objects are skipped, so a terminal's log will do."""
    standings: Standings = {}
    notes = []
    for line in (line.strip() for line in lines if line.lstrip().startswith("{")):
        try:
            result = parse_result(line)
        except ValueError as error:
            notes.append(f"Left out {line[:40]}...: {error}")
            continue
        if reason := objection(result):
            notes.append(f"Left out {result['cache']} on {result['trace']}: {reason}")
            continue
        results = standings.setdefault(result["trace"], {})
        results[result["cache"]] = result
        for cache, older in list(results.items()):
            if any(older[key] != result[key]
                   for key in older.keys() & result.keys() & {"touched_mb", "ssd_mb"}):
                notes.append(f"Left out {cache} on {result['trace']}: a later heat had another "
                             "length or SSD")
                del results[cache]
    return standings, notes


def table(standings: Standings) -> Iterator[str]:
    caches = [cache for cache in CACHES if any(cache in results for results in standings.values())]
    yield "HDD seconds / MiB written to flash"
    yield f"{'':16}" + "".join(f"{cache:>15}" for cache in caches)
    for load, results in standings.items():
        cells = ("{hdd_busy_s:.1f} / {flash_write_mb:.0f}".format(**results[cache])
                 if cache in results else "-" for cache in caches)
        yield f"{load:16}" + "".join(f"{cell:>15}" for cell in cells)


def ratios(results: dict[str, Result], favor: str) -> Ratios:
    """Our share of bcache's HDD time, of the fastest peer's, and of bcache's flash writes."""
    def share(key: str, rivals: list[str]) -> Optional[float]:
        theirs = [results[rival][key] for rival in rivals if rival in results]
        return max(results[favor][key], 0.01) / max(min(theirs), 0.01) if theirs else None

    return (share("hdd_busy_s", ["bcache"]), share("hdd_busy_s", PEERS),
            share("flash_write_mb", ["bcache"]))


def mean_of(figures: Iterable[Optional[float]]) -> Optional[float]:
    known = [figure for figure in figures if figure is not None]
    return geometric_mean(known) if known else None


def goal_row(name: str, figures: Iterable[Optional[float]], limits: Ratios, favor: str) -> str:
    cells = (("-" if figure is None else f"{figure:.2f}")
             + (f" <= {limit:g}" if limit and favor == DEFAULT_FAVOR else "")
             for figure, limit in zip(figures, limits))
    return (f"  {name:18}" + "".join(f"{cell:24}" for cell in cells)).rstrip()


def goals(standings: Standings) -> Iterator[str]:
    for favor in FAVORS:
        found = {load: ratios(results, favor) for load, results in standings.items()
                 if favor in results and results.keys() & PEERS}
        if not found:
            continue
        yield (f"\n{'favor=' + favor:20}{'HDD time, of bcache':24}{'of the fastest peer':24}"
               "flash writes, of bcache")
        for load, figures in found.items():
            yield goal_row(load, figures, GOALS.get(load, USUAL_GOALS), favor)
        yield goal_row("geometric mean", map(mean_of, zip(*found.values())), MEAN_GOALS, favor)
