"""Shows that the simulation notices the loss of each ordering rule in docs/internals/format.md.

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

from tests.lab.rig.build import ROOT

ENGINE = ROOT / "core/engine"
MOST_CUTS = 300000


class Mutant(NamedTuple):
    rule: int
    fault: str
    file: str
    old: str  # occurs once in the file, however it is spaced
    new: str


MUTANTS = [
    Mutant(1, "a slot is reused before its record is superseded", "map/map.c",
           "|| entry_is_live(entry)) /* Rule 1", "|| entry.logged != STATE_EMPTY) /*"),
    Mutant(2, "a write reaches the HDD under a clean record", "request/write.c",
           "recorded ? store_commit(requests->store) : 0", "0"),
    Mutant(2, "a write overlooks a block evicted only in memory", "request/write.c",
           "recorded |= entry_is_live(", "recorded |= slot == piece->slot && entry_is_live("),
    Mutant(2, "a zero or trim reaches the HDD under a clean record", "request/erase.c",
           "found.recorded ? store_commit(requests->store) : 0", "0"),
    Mutant(2, "an uncommitted version is written back", "cleaner/clean.c",
           "committed ? 0 : store_commit(cleaner->store)", "0"),
    Mutant(3, "a block is called clean with no HDD sync", "cleaner/clean.c",
           "sync_result = volume_sync_since(cleaner->volume, failed_syncs)", "sync_result = 0"),
    Mutant(3, "a zero drops dirty data with no HDD sync", "request/erase.c",
           "result = volume_sync_since(requests->volume, failed_syncs)", "result = 0"),
    Mutant(3, "a new clean block is recorded with no HDD sync", "residency/residency.c",
           "volume_is_unsynced(residency->volume, &turn)", "false"),
    Mutant(4, "a block rewritten while it is cleaned becomes clean", "cleaner/clean.c",
           "if (!is_current(cleaner, piece)) /* Rule 4 */",
           "piece->slot = map_find(cleaner->map, piece->block);"
           "if (piece->slot == NO_SLOT || "
           "map_entry(cleaner->map, piece->slot).state != STATE_DIRTY)"),
    Mutant(4, "a flush succeeds after a failed HDD sync", "volume/sync.c",
           "common->writes_lost = true;", "volume->synced = volume->answered;"),
    Mutant(4, "a flush succeeds after the SSD lost writes", "store/health.c",
           "common->writes_lost = true;", ";"),
    Mutant(4, "a flusher trusts a sync that follows another's failed one", "volume/sync.c",
           "!result && volume->view.failed_syncs != failed_syncs", "false"),
    Mutant(4, "a block read from an HDD in doubt is recorded", "residency/residency.c",
           "volume_doubts(residency->volume, block * block_size, block_size)", "false"),
    Mutant(5, "the timer commits but never seals", "background.c",
           "store_seal(cache->store);", "store_commit(cache->store);"),
    Mutant(5, "an unsealed commit's data is not verified", "store/recover.c",
           "result = verify_tail(store, recovery, error);", ";"),
    Mutant(5, "the seal leaves the journal with one copy", "store/journal.c",
           "if (!result) result = mirror(store);", ""),
    Mutant(5, "damage to both copies of the newest pages is rolled back", "store/recover.c",
           "if (lost_its_end(store, recovery))", "if (false)"),
    Mutant(6, "recovery does not sync the SSD", "open.c",
           "device_sync(devices[i])", "i == 0 ? 0 : device_sync(devices[i])"),
    Mutant(6, "recovery does not sync the HDD", "open.c",
           "device_sync(devices[i])", "i == 1 ? 0 : device_sync(devices[i])"),
    Mutant(6, "recovery keeps the old epoch", "store/recover.c",
           "newest->epoch + 1", "newest->epoch"),
    Mutant(6, "recovery writes no commit of its own first", "store/recover.c",
           "journal_open_epoch(store)", "0"),
    Mutant(7, "a write merges into an unverified block", "request/write.c",
           "if (store_is_lost(requests->store, piece))", "piece->intact = true; if (false)"),
    Mutant(7, "a read completes an unverified partial block", "request/read.c",
           "if (piece->intact) units_copy(", "if ((piece->intact = true)) units_copy("),
    Mutant(8, "the HDD is written with no marker", "volume/identity.c",
           "result = save_marker(volume, regions);", "result = 0;"),
    Mutant(8, "a start with a marker keeps clean blocks", "open.c",
           "drop_blocks(cache, STATE_CLEAN, 0); /* Rule 8 */", ""),
    Mutant(8, "a write passes a dirty block on a failed SSD", "request/write.c",
           "if (entry_may_come_back_dirty(map_entry(map, slot)))", "if (false)"),
    Mutant(8, "a zero passes a dirty block on a failed SSD", "request/erase.c",
           "found.may_come_back_dirty ? -EIO : 0", "0"),
    Mutant(9, "a sampled region is written before it is in flux", "volume/identity.c",
           "result = store_commit(volume->store);", ";"),
    Mutant(9, "a sampled region is hashed with no HDD sync", "volume/identity.c",
           "!volume_sync(volume)", "true"),
    Mutant(10, "a write does not wait for a flusher", "request/write.c",
           "cleaner_await_claims(requests->cleaner, span_of_block(piece->block));", ""),
    Mutant(10, "a zero does not wait for a flusher", "request/erase.c",
           "cleaner_await_claims(requests->cleaner, span);", ""),
    Mutant(10, "a flusher does not keep off a client's blocks", "cleaner/clean.c",
           "!ranges_write_hdd(&cleaner->common->ranges, block)", "true"),
    Mutant(11, "a flush does not sync the HDD", "serve.c",
           "volume_flush(cache->volume);", ""),
    Mutant(11, "a commit does not sync the SSD", "store/journal.c",
           "result = sync_ssd(store); /* Rule 11 */", ";"),
    Mutant(12, "a drain of a read-only SSD leaves no marker", "cleaner/drain.c",
           "store_save_fate(cleaner->store, FATE_DRAINED, error)", "0"),
    Mutant(12, "a start keeps the blocks of a drained cache", "open.c",
           "drop_blocks(cache, STATE_DIRTY, 0); /* Rule 12 */", ""),
    Mutant(12, "a start leaves the marker of a drained cache", "open.c",
           "store_forget_fate(cache->store, error)", "0"),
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
    source, program = arguments.folder / "mutant.c", arguments.folder / "simulate"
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
