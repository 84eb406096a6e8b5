"""The crash simulation, on fixed seeds. `make torture` runs fresh ones."""
import json
import re
from collections import Counter

import pytest

from tests.crash import mutants
from tests.lab.rig.build import BUILD, ROOT, SANITIZER, run

PROGRAMS = BUILD / "tests/crash"


def simulate(*words):
    return json.loads(run(PROGRAMS / "simulate", *words).stdout)


def test_the_scheduler():
    assert "[  PASSED  ]" in run(PROGRAMS / "test_virtual").stderr


def test_random_cuts_and_faults():
    tally = simulate("--seed", 1, "--cuts", 2000 if SANITIZER else 20000)
    if SANITIZER:
        del tally["long_ring_laps"]  # about one in 1,500 cuts
    assert [name for name, count in tally.items() if not count] == [], "these never happened"


@pytest.mark.parametrize("seed", [1] if SANITIZER else [1, 2, 3])
def test_a_cut_at_each_step_and_a_failure_of_each_io(seed):
    tally = simulate("--seed", seed, "--sweep")
    assert tally["cuts_in_format"] and tally["cuts_in_recovery"] and tally["faults"]


@pytest.mark.unsanitized
def test_a_cut_at_each_step_of_a_conversion_and_a_failure_of_each_io():
    tally = simulate("--seed", 4, "--sweep")
    assert tally["cuts_in_conversion"] and tally["conversions"] and tally["faults"]


def test_a_seed_replays_the_same_alone_and_after_another():
    def trace(*words):
        return run(PROGRAMS / "simulate", "--trace", *words).stdout.splitlines()[:-1]

    first, second = trace("--seed", 7), trace("--seed", 8)
    assert first != second
    assert trace("--seed", 7, "--cuts", simulate("--seed", 7)["cuts"] + 1) == first + second


@pytest.mark.unsanitized
def test_each_ordering_rule_has_a_mutant_that_still_applies():
    page = (ROOT / "docs/internals/format.md").read_text()
    section = page.split("## Ordering rules")[1].split("\n#")[0]
    rules = {int(number) for number in re.findall(r"^(\d+)\. ", section, re.MULTILINE)}
    assert {mutant.rule for mutant in mutants.MUTANTS} == rules
    marks = Counter((path, int(rule)) for path in (ROOT / "core").rglob("*.c")
                    for rule in re.findall(r"/\* Rule (\d+) \*/", path.read_text()))
    places = [(mutant.rule, mutant.file) for mutant in mutants.MUTANTS] + mutants.DOUBLY_GUARDED
    made = Counter(((mutants.ENGINE / file).resolve(), rule) for rule, file in places)
    assert marks and not marks - made, "these files have more marks of a rule than mutants"
    for mutant in mutants.MUTANTS:
        assert mutants.mutated(mutant) != (mutants.ENGINE / mutant.file).read_text()
