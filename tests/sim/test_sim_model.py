"""The simulator's counts and costs, on cases whose answers are known."""
import collections
import random

import pytest

from tests.support.sim import accesses, block_list, by_policy, one_run, runs, sim


def pick(run, *names):
    return tuple(run[name] for name in names)


def test_textbook_sequence():
    found = by_policy(block_list([0, 1, 2, 0, 1, 3, 0, 3, 1, 2, 1]),
                      "--policy", "opt,lru,fifo", "--blocks", 3)
    assert {name: run["hits"] for name, run in found.items()} == {"opt": 6, "lru": 6, "fifo": 4}
    assert pick(found["fifo"], "accesses", "misses", "compulsory_misses") == (11, 7, 4)


def test_beladys_anomaly():
    found = runs(block_list([1, 2, 3, 4, 1, 2, 5, 1, 2, 3, 4, 5]),
                 "--policy", "fifo", "--blocks", "3,4")
    assert [pick(run, "blocks", "misses") for run in found] == [(3, 9), (4, 10)]


def test_loop_one_block_larger_than_the_cache():
    found = by_policy(None, "--workload", "looping", "--span", 50, "--requests", 10000,
                      "--policy", "lru,fifo,random", "--blocks", 49)
    assert found["lru"]["hits"] == found["fifo"]["hits"] == 0
    assert found["random"]["hit_rate"] > 0.9


def test_uniform_accesses_hit_in_proportion_to_the_size():
    found = runs(None, "--workload", "no-locality", "--span", 100, "--requests", 50000,
                 "--policy", "lru,fifo,random", "--blocks", "10,50,90")
    assert len(found) == 9
    for run in found:
        assert run["hit_rate"] == pytest.approx(run["blocks"] / 100, abs=0.01)


def test_80_20_ranks_the_policies():
    found = by_policy(None, "--workload", "80-20", "--span", 100, "--requests", 50000,
                      "--policy", "opt,lru,fifo,random,clock", "--blocks", 30)
    rate = {name: run["hit_rate"] for name, run in found.items()}
    assert rate["opt"] > rate["lru"] > max(rate["fifo"], rate["random"])
    assert rate["clock"] == pytest.approx(rate["lru"], abs=0.03)


def test_cost_of_write_through_and_write_back():
    trace = accesses(" ".join([f"w{n % 32}" for n in range(81)] + [f"r{n}" for n in range(10)]
                              + [f"r{100 + n}" for n in range(9)]))
    through, back = runs(trace, "--policy", "lru", "--blocks", 128,
                         "--mode", "writethrough,writeback")
    assert pick(through, "mode", "time_ms", "hdd_writes") == ("writethrough", 899.2, 81)
    assert back == {
        "policy": "lru", "mode": "writeback", "blocks": 128, "block_size": 4096, "accesses": 100,
        "hits": 59, "misses": 41, "read_hits": 10, "read_misses": 9, "compulsory_misses": 41,
        "hit_rate": 0.59, "read_hit_rate": 0.526316, "ssd_writes": 90, "hdd_reads": 9,
        "hdd_writes": 32, "read_time_ms": 73, "write_time_ms": 336.2, "migration_time_ms": 0,
        "time_ms": 409.2, "average_time_ms": 4.092}


def test_each_cost_is_a_flag():
    run = one_run(accesses("r0 r0 r0 w1 w1 w1 w2"), "--ssd-read-ms", 1, "--ssd-write-ms", 10,
                  "--hdd-read-ms", 100, "--hdd-write-ms", 1000)
    assert run["time_ms"] == 2 * 1 + 4 * 10 + 1 * 100 + 2 * 1000


def test_a_dirty_block_is_written_when_evicted_and_at_the_end():
    run = one_run(accesses("w0 w0 r1 r0 r1 w1"), blocks=1)
    assert pick(run, "hits", "hdd_writes", "ssd_writes") == (2, 2, 6)


def test_a_write_that_is_not_admitted_goes_to_the_hdd():
    run = one_run(accesses("w0 w0 w0"), policy="glru")
    assert pick(run, "hits", "ssd_writes", "hdd_writes", "time_ms") == (1, 2, 2, 20.4)


def test_write_around_drops_the_cached_copy():
    run = one_run(accesses("r0 r0 w0 r0 w1 r1"), "--mode", "writearound")
    assert pick(run, "hits", "read_hits", "ssd_writes", "hdd_writes") == (2, 1, 3, 2)


def test_passthrough_is_the_bare_hdd():
    run = one_run(accesses("r0 r0 w0"), "--mode", "passthrough")
    assert pick(run, "hits", "ssd_writes", "time_ms") == (0, 0, 26)


def test_clean_clock_sees_which_blocks_are_dirty():
    found = by_policy(accesses("w0 r1 r2 r0"), "--policy", "clock,clean-clock", "--blocks", 2)
    assert (found["clock"]["hits"], found["clean-clock"]["hits"]) == (0, 1)


def test_migrations_are_charged():
    run = one_run(None, "--workload", "zipf", "--span", 5000, "--requests", 50000, policy="hzt",
                  blocks=500)
    moves = run["hdd_reads"] - run["read_misses"]
    assert moves > 0
    assert run["migration_time_ms"] == pytest.approx(moves * 8.2)
    assert run["time_ms"] == pytest.approx(
        run["read_time_ms"] + run["write_time_ms"] + run["migration_time_ms"])


def test_lru_agrees_with_a_plain_model_on_a_trace_that_spills_to_a_file():
    chance = random.Random(1)
    cache, dirty, lines = collections.OrderedDict(), set(), []
    hits = write_backs = 0
    for _ in range(270_000):
        disk, first, count = chance.randrange(3), chance.randrange(300), chance.randint(1, 2)
        op = chance.choice("rw")
        lines.append(f"{disk},{first * 8},{count * 4096},{op},0\n")
        for block in ((disk, first + n) for n in range(count)):
            hits += block in cache
            cache[block] = None
            cache.move_to_end(block)
            if op == "w" and block not in dirty:
                dirty.add(block)
                write_backs += 1
            if len(cache) > 400:
                dirty.discard(cache.popitem(last=False)[0])
    run = one_run("".join(lines), blocks=400)
    assert pick(run, "hits", "hdd_writes", "compulsory_misses") == (hits, write_backs, 903)


@pytest.mark.concurrent
def test_runs_side_by_side_equal_runs_alone():
    load = ("--workload", "zipf", "--span", 2000, "--requests", 10000)
    together = runs(None, *load, "--policy", "all", "--blocks", "50,400", "--mode", "all")
    for run in together:
        assert run["hits"] + run["misses"] == run["accesses"] == 10000
        assert run["misses"] >= run["compulsory_misses"]
    for run in together[::13]:
        assert run == one_run(None, *load, "--mode", run["mode"], policy=run["policy"],
                              blocks=run["blocks"])


def test_admission_and_constants_reach_the_policy():
    load = ("--workload", "zipf", "--span", 2000, "--requests", 10000)
    glru = one_run(None, *load, policy="glru")
    assert one_run(None, *load, "--admission", "ghost") == {**glru, "policy": "lru"}
    short_list = one_run(None, *load, "--ghost-size", 0.05, policy="glru")
    assert short_list["ssd_writes"] < glru["ssd_writes"]


@pytest.mark.parametrize("flags, blocks", [
    (["--size", "10G,20%"], [2621440, 40]),
    (["--size", "1.5MiB, 8k", "--blocks", "7"], [384, 2, 7]),
    (["--size", "1M", "--block-size", "64K"], [16]),
    (["--size", "0.01%,4T"], [1, 1 << 30]),
    (["--blocks", "5,5", "--size", "20480"], [5]),
    ([], [4, 10, 20, 50, 100, 150, 200]),
])
def test_sizes(flags, blocks):
    found = runs(block_list(range(200)), "--policy", "lru", *flags)
    assert [run["blocks"] for run in found] == blocks


@pytest.mark.parametrize("size, count", [("512", 9), ("4K", 2), ("64K", 1)])
def test_a_request_touches_every_block_that_it_overlaps(size, count):
    assert one_run("0,7,4097,r,0\n", "--block-size", size)["accesses"] == count


WORKLOADS = {"random": 0.3, "sequential": 0.3, "locality": 0.3, "write-heavy": 0.8,
             "no-locality": 0, "80-20": 0, "looping": 0, "zipf": 0.3}


@pytest.mark.parametrize("name", WORKLOADS)
def test_a_workload_follows_its_seed(name):
    first, again, other = (one_run(None, "--workload", name, "--requests", 20000, "--seed", seed)
                           for seed in (5, 5, 6))
    assert first == again
    assert (first == other) == (name == "looping")
    reads = first["read_hits"] + first["read_misses"]
    assert 1 - reads / 20000 == pytest.approx(WORKLOADS[name], abs=0.02)


@pytest.mark.parametrize("exponent", [0, 0.8, 1, 2])
def test_zipf_repeats_a_block_as_often_as_its_law_says(exponent):
    weights = [rank ** -exponent for rank in range(1, 21)]
    expected = sum(weight ** 2 for weight in weights) / sum(weights) ** 2
    run = one_run(None, "--workload", "zipf", "--span", 20, "--zipf-exponent", exponent,
                  "--requests", 100000, blocks=1)
    assert run["hit_rate"] == pytest.approx(expected, abs=0.005)
    assert run["compulsory_misses"] == 20


def test_shapes_of_the_other_workloads():
    def rate(name, *flags):
        return one_run(None, "--workload", name, "--requests", 20000, *flags)["hit_rate"]
    assert rate("sequential") == 0
    assert rate("sequential", "--span", 100) == 0.995
    assert rate("random", "--span", 1000) < 0.12 < 0.8 < rate("locality", "--span", 1000)
    assert "0.0% of them reads" in sim(None, "--workload", "80-20", "--requests", 9,
                                       "--writes", "100%").stdout


def test_favor_reaches_auto():
    load = ("--workload", "zipf", "--span", 20000, "--requests", 100000)
    speed, endurance = (one_run(None, *load, "--favor", favor, policy="auto", blocks=2000)
                        for favor in ("speed", "endurance"))
    assert endurance["ssd_writes"] < speed["ssd_writes"]
