"""The race's results as a table, and against its goals."""
from statistics import geometric_mean
from typing import Iterator

from tests.lab.bench.heat import Result

PEERS = ["bcache", "dm-cache", "dm-writecache"]
FAVORS = ["speed", "balance", "endurance"]
Standings = dict[str, dict[str, Result]]  # by trace, then by cache

# favor: the rivals, of which the fastest on each trace counts; and the largest allowed ratio of
# HDD time on any trace, of HDD time in the mean, and of SSD writes in the mean.
GOALS = {
    "balance": (PEERS, "< 1", "<= 0.6", "<= 1"),
    "speed": (PEERS, "<= 0.7", "<= 0.4", ""),
    "endurance": (["dm-cache"], "", "<= 1", "<= 0.75"),
}


def table(standings: Standings) -> Iterator[str]:
    caches = [cache for cache in ["none", *PEERS, *FAVORS]
              if any(cache in results for results in standings.values())]
    yield "HDD seconds / MiB written to the SSD"
    yield f"{'':16}" + "".join(f"{cache:>15}" for cache in caches)
    for trace, results in standings.items():
        cells = ("{hdd_busy_s:.0f} / {ssd_write_mb:.0f}".format(**results[cache])
                 if cache in results else "-" for cache in caches)
        yield f"{trace:16}" + "".join(f"{cell:>15}" for cell in cells)


def ratios(standings: Standings, favor: str) -> dict[str, tuple[str, float, float]]:
    """For each trace that has both sides: the rival, and our share of its time and its writes."""
    found = {}
    for trace, results in standings.items():
        rivals = [peer for peer in GOALS[favor][0] if peer in results]
        if rivals and favor in results:
            rival = min(rivals, key=lambda peer: float(results[peer]["hdd_busy_s"]))
            time, writes = (max(results[favor][key], 0.01) / max(results[rival][key], 0.01)
                            for key in ("hdd_busy_s", "ssd_write_mb"))
            found[trace] = rival, time, writes
    return found


def goals(standings: Standings) -> Iterator[str]:
    for favor, (_, each_time, mean_time, mean_writes) in GOALS.items():
        found = ratios(standings, favor)
        if not found:
            continue
        yield f"\n{'favor=' + favor:38}{'HDD time':>9} {'goal':8}{'SSD writes':>10} goal"
        for trace, (rival, time, writes) in found.items():
            yield f"{f'  {trace} against {rival}':38}{time:9.2f} {each_time:8}{writes:10.2f}"
        time = geometric_mean(time for _, time, _ in found.values())
        writes = geometric_mean(writes for _, _, writes in found.values())
        yield f"{'  geometric mean':38}{time:9.2f} {mean_time:8}{writes:10.2f} {mean_writes}"
