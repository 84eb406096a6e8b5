"""Shows that the simulation notices the loss of each ordering rule in docs/format.md.

Each mutant is a copy of one engine file with one sync, wait or test taken out. `make mutants` runs
this; `make mutants MUTANTS="2 3"` tries only those rules.
"""
import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tools.rig.build import ROOT

ENGINE = ROOT / "core/engine"
MOST_CUTS = 300000


class Mutant(NamedTuple):
    rule: int
    fault: str
    file: str
    old: str  # occurs once in the file, however it is spaced
    new: str


MUTANTS = [
    Mutant(1, "a slot is reused before its record is superseded", "map.c",
           "|| slot_is_live(entry)) /* Rule 1", "|| entry->logged != STATE_EMPTY) /*"),
    Mutant(2, "a write reaches the HDD under a clean record", "write.c",
           "recorded ? journal_commit(cache) : 0", "0"),
    Mutant(2, "a write overlooks a block evicted only in memory", "write.c",
           "recorded |= slot_is_live(", "recorded |= slot == piece->slot && slot_is_live("),
    Mutant(2, "a zero or trim reaches the HDD under a clean record", "erase.c",
           "found.recorded ? journal_commit(cache) : 0", "0"),
    Mutant(2, "an uncommitted version is written back", "clean.c",
           "committed ? 0 : journal_commit(cache)", "0"),
    Mutant(3, "a block is called clean with no HDD sync", "clean.c",
           "sync_result = hdd_sync(cache, failed_syncs)", "sync_result = 0"),
    Mutant(3, "a zero drops dirty data with no HDD sync", "erase.c",
           "result = hdd_sync(cache, failed_syncs)", "result = 0"),
    Mutant(3, "a new clean block is recorded with no HDD sync", "residency.c",
           "== STATE_CLEAN && hdd_unsynced", "== STATE_CLEAN && false"),
    Mutant(4, "a block rewritten while it is cleaned becomes clean", "clean.c",
           "if (!is_current(cache, piece)) /* Rule 4 */",
           "piece->slot = map_find(&cache->map, piece->block);"
           "if (piece->slot == NO_SLOT || cache->map.slots[piece->slot].state != STATE_DIRTY)"),
    Mutant(4, "a flush succeeds after a failed HDD sync", "hdd.c",
           "cache->writes_lost = true;", "state->synced = state->answered;"),
    Mutant(4, "a flush succeeds after the SSD lost writes", "ssd.c",
           "cache->writes_lost = true;", ";"),
    Mutant(4, "a flusher trusts a sync that follows another's failed one", "hdd.c",
           "!result && cache->hdd_state.failed_syncs != failed_syncs", "false"),
    Mutant(4, "a block read from an HDD in doubt is recorded", "residency.c",
           "&& hdd_doubts_block(cache, piece->block)", "&& false"),
    Mutant(5, "the timer commits but never seals", "background.c",
           "journal_seal(cache);", "journal_commit(cache);"),
    Mutant(5, "an unsealed commit's data is not verified", "recover.c",
           "result = verify_tail(cache, recovery, error);", ";"),
    Mutant(5, "the seal leaves the journal with one copy", "journal.c",
           "if (!result) result = mirror(cache);", ""),
    Mutant(5, "damage to both copies of the newest pages is rolled back", "recover.c",
           "if (lost_its_end(cache, recovery))", "if (false)"),
    Mutant(6, "recovery does not sync the SSD", "open.c",
           "device_sync(devices[i])", "i == 0 ? 0 : device_sync(devices[i])"),
    Mutant(6, "recovery does not sync the HDD", "open.c",
           "device_sync(devices[i])", "i == 1 ? 0 : device_sync(devices[i])"),
    Mutant(6, "recovery keeps the old epoch", "recover.c",
           "newest->epoch + 1", "newest->epoch"),
    Mutant(6, "recovery writes no commit of its own first", "recover.c",
           "journal_open_epoch(cache)", "0"),
    Mutant(7, "a write merges into an unverified block", "write.c",
           "if (ssd_is_lost(cache, piece))", "piece->intact = true; if (false)"),
    Mutant(7, "a read completes an unverified partial block", "read.c",
           "if (piece->intact) units_copy(", "if ((piece->intact = true)) units_copy("),
    Mutant(8, "the HDD is written with no marker", "identity.c",
           "result = save_marker(cache, regions);", "result = 0;"),
    Mutant(8, "a start with a marker keeps clean blocks", "open.c",
           "drop_clean_blocks(cache, 0);", ""),
    Mutant(8, "a write passes a dirty block on a failed SSD", "write.c",
           "if (slot_may_come_back_dirty(&map->slots[slot]))", "if (false)"),
    Mutant(8, "a zero passes a dirty block on a failed SSD", "erase.c",
           "found.may_come_back_dirty ? -EIO : 0", "0"),
    Mutant(9, "a sampled region is written before it is in flux", "identity.c",
           "result = journal_commit(cache);", ";"),
    Mutant(9, "a sampled region is hashed with no HDD sync", "identity.c",
           "!hdd_sync(cache, cache->hdd_state.failed_syncs)", "true"),
    Mutant(10, "a write does not wait for a flusher", "write.c",
           "clean_is_claimed(cache, span_of_block(piece->block))", "false"),
    Mutant(10, "a zero does not wait for a flusher", "erase.c",
           "clean_is_claimed(cache, span)", "false"),
    Mutant(10, "a flusher does not keep off a client's blocks", "clean.c",
           "!ranges_write_hdd(&cache->ranges, block)", "true"),
    Mutant(11, "a flush does not sync the HDD", "requests.c", "hdd_flush(cache);", ""),
    Mutant(11, "a commit does not sync the SSD", "journal.c",
           "result = sync_ssd(cache); /* Rule 11 */", ";"),
    Mutant(12, "a drain of a read-only SSD leaves no marker", "flusher.c",
           "fate_save(cache, FATE_DRAINED, error)", "0"),
    Mutant(12, "a start keeps the blocks of a drained cache", "open.c",
           "residency_drop(cache, slot); /* Rule 12 */", ";"),
    Mutant(12, "a start leaves the marker of a drained cache", "open.c",
           "fate_forget(cache)", "0"),
]


def mutated(mutant):
    pattern = r"\s+".join(map(re.escape, mutant.old.split()))
    text, count = re.subn(pattern, lambda _: mutant.new, (ENGINE / mutant.file).read_text())
    if count != 1:
        raise LookupError(f"`{mutant.old}` occurs {count} times in core/engine/{mutant.file}, "
                          f"not once: update the mutant in {Path(__file__).name}")
    return text


def simulate(program, cuts):
    """Returns what went wrong and at which seed, or None."""
    result = subprocess.run([program, "--seed", "1", "--cuts", str(cuts)],
                            capture_output=True, text=True)
    if not result.returncode:
        return None
    seed = re.search(r"Replay with: .* --seed (\d+)", result.stderr)
    if not seed:
        sys.exit(f"{program} ended with {result.returncode}:\n{result.stderr}")
    finding = result.stderr.splitlines()[0]
    return f"Signal {-result.returncode}" if finding.startswith("Replay") else finding, seed[1]


def is_caught(mutant, arguments):
    source, program = arguments.folder / mutant.file, arguments.folder / "simulate"
    source.write_text(mutated(mutant))
    # The copy comes first, so the linker never takes the original from the library.
    subprocess.run([*shlex.split(arguments.compile), "-o", program, source,
                    *shlex.split(arguments.link)], check=True)
    print(f"Rule {mutant.rule}: {mutant.fault}", flush=True)
    failure = simulate(program, MOST_CUTS)
    if not failure:
        print(f"  SURVIVED {MOST_CUTS} cuts", flush=True)
        return False
    finding, seed = failure
    if subprocess.run([arguments.unchanged, "--seed", seed], capture_output=True).returncode:
        sys.exit(f"the unchanged engine fails seed {seed} too")
    print(f"  caught at seed {seed}. {finding[:120]}", flush=True)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, required=True)
    for name in "--unchanged", "--compile", "--link":
        parser.add_argument(name, required=True)
    parser.add_argument("rules", type=int, nargs="*")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    chosen = [mutant for mutant in MUTANTS if mutant.rule in arguments.rules or not arguments.rules]
    caught = sum(is_caught(mutant, arguments) for mutant in chosen)
    print(f"{caught} of {len(chosen)} mutants were caught")
    return 0 if chosen and caught == len(chosen) else 1


if __name__ == "__main__":
    sys.exit(main())
