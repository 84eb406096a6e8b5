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
           "note_change(map, change->slot);",
           "note_change(map, change->slot); if (self->is_retired) map_settle(map, change->slot);"),
    Mutant(1, "a segment is reused before the journal has dropped its entries", "store/space.c",
           "map_emptied_segments(store->map); /* Rule 1 */",
           "map_emptied_segments(store->map);"
           "FOR_EACH_SLOT (at, &store->space.sets[VICTIMS])"
           "  if (!map_segment_use(store->map, at).sectors &&"
           "      map_segment_use(store->map, at).references &&"
           "      slot_set_remove(&store->space.sets[VICTIMS], at)) slot_set_add(set, at);"),
    Mutant(2, "a change reaches the HDD under a clean record", "request/overwrite.c",
           "exposure->is_recorded ? store_commit(requests->store) : 0", "0"),
    Mutant(2, "a change overlooks an entry evicted only in memory", "request/overwrite.c",
           "map_expose(map, slot, exposure);",
           "if (map_state(map, slot) != STATE_EMPTY) map_expose(map, slot, exposure);"),
    Mutant(2, "an uncommitted entry is written back", "cleaner/clean.c",
           "exposure.is_uncommitted ? store_commit(cleaner->store) : 0", "0"),
    Mutant(2, "a flusher loads what was written after its commit", "store/load.c",
           "kind == LOAD_CLEANING &&", "false &&"),
    Mutant(3, "an entry is called clean with no HDD sync", "cleaner/clean.c",
           "sync_result = volume_sync_since(cleaner->volume, failed_syncs)", "sync_result = 0"),
    Mutant(3, "a write drops dirty data with no HDD sync", "request/write.c",
           "result = volume_sync_since(requests->volume, failed_syncs)", "result = 0"),
    Mutant(3, "a zero drops dirty data with no HDD sync", "request/erase.c",
           "result = volume_sync_since(requests->volume, failed_syncs)", "result = 0"),
    Mutant(3, "a trim of a remote HDD gets no sync", "request/erase.c",
           "result = volume_sync(requests->volume);", "result = 0;"),
    Mutant(3, "a new clean entry is recorded with no HDD sync", "residency/residency.c",
           "volume_is_unsynced(residency->volume, &turn)", "false"),
    Mutant(3, "a move lets a deferred entry into the journal", "residency/move.c",
           "!outcome.has_deferred", "true"),
    Mutant(4, "data rewritten while it is cleaned becomes clean", "cleaner/clean.c",
           "if (!(map_marks(cleaner->map, *slot) & MARK_CLEANING)) /* Rule 4 */", "if (false)"),
    Mutant(4, "a flush succeeds after a failed HDD sync", "volume/sync.c",
           "common->writes_lost = true;", "volume->synced = volume->answered;"),
    Mutant(4, "a flush succeeds after the SSD lost writes", "store/health.c",
           "common->writes_lost |=", "(void)"),
    Mutant(4, "a flusher trusts a sync that follows another's failed one", "volume/sync.c",
           "!result && volume->view.failed_syncs != failed_syncs", "false"),
    Mutant(4, "data read from an HDD in doubt is recorded", "residency/residency.c",
           "if (volume_doubts(", "if (false && volume_doubts("),
    Mutant(5, "the timer commits but never seals", "background.c",
           "store_seal(cache->store);", "store_commit(cache->store);"),
    Mutant(5, "an unsealed commit's data is not verified", "store/recover.c",
           "result = verify_tail(recovery, error);", ";"),
    Mutant(5, "a torn write does not bring the earlier dirty data back", "store/recover.c",
           "map_reinstate(map, change->slot, &change->entry);", ";"),
    Mutant(5, "recovery trusts one read of a page that was discarded", "store/recover.c",
           "scan_transfer(store, true, recovery->buffer, pages, offset);", "0;"),
    Mutant(5, "a draft counts as sealed", "store/scan.c", "recovery->sealed = false;", ""),
    Mutant(5, "the seal leaves the journal with one copy", "store/journal.c",
           "if (!result) result = mirror(store);", ""),
    Mutant(5, "a sealed commit that lacks a page is rolled back", "store/scan.c",
           "if (recovery->sealed || !before ||", "if (!before ||"),
    Mutant(5, "damage to both copies of the newest pages is rolled back", "store/scan.c",
           "if (lost_its_end(recovery))", "if (false)"),
    Mutant(6, "recovery does not sync the SSD", "open.c",
           "device_sync(devices[i])", "i == 0 ? 0 : device_sync(devices[i])"),
    Mutant(6, "recovery does not sync the HDD", "open.c",
           "device_sync(devices[i])", "i == 1 ? 0 : device_sync(devices[i])"),
    Mutant(6, "recovery keeps the old epoch", "store/scan.c", "newest->epoch + 1", "newest->epoch"),
    Mutant(6, "recovery writes no commit of its own first", "store/resume.c",
           "journal_open_epoch(store); /* Rule 6 */", "0;"),
    Mutant(6, "the new epoch leaves out the changes of the last draft", "store/recover.c",
           "journal->changes[journal->drafted++] = change;", ";"),
    Mutant(7, "a write merges into data that failed to load", "request/write.c",
           "sectors); /* Rule 7 */", "sectors); result = 0;"),
    Mutant(7, "damaged data is moved, and gets a new checksum", "residency/move.c",
           "if (part->loaded == part->wanted)", "if (true)"),
    Mutant(8, "the HDD is written with no marker", "volume/identity.c",
           "result = save_marker(volume, regions);", "result = 0;"),
    Mutant(8, "a start with a marker keeps clean data", "open.c",
           "drop_blocks(cache, STATE_CLEAN); /* Rule 8 */", ""),
    Mutant(8, "a change passes dirty data on a failed SSD", "request/overwrite.c",
           "exposure->may_come_back_dirty ? -EIO : 0", "0"),
    Mutant(8, "a write over dirty data is answered before its cut is committed", "request/write.c",
           "store_commit(requests->store); /* Rule 8 */", "0;"),
    Mutant(9, "a sampled region is written before it is in flux", "volume/identity.c",
           "result = store_commit(volume->store);", ";"),
    Mutant(9, "a sampled region is hashed with no HDD sync", "volume/identity.c",
           "!volume_sync(volume)", "true"),
    Mutant(9, "a stop samples the HDD with no sync", "volume/identity.c",
           "|| volume_sync(volume))", ")"),
    Mutant(10, "a write does not wait for a flusher", "request/write.c",
           "cleaner_await_claims(requests->cleaner, writing->range.span);", ""),
    Mutant(10, "a zero does not wait for a flusher", "request/erase.c",
           "cleaner_await_claims(requests->cleaner, span);", ""),
    Mutant(10, "a flusher does not keep off a client's blocks", "cleaner/sweep.c",
           "if (ranges_write_hdd(", "if (false && ranges_write_hdd("),
    Mutant(11, "a flush does not sync the HDD", "serve.c",
           "volume_flush(cache->volume);", ""),
    Mutant(11, "a commit does not sync the SSD", "store/journal.c",
           "result = sync_ssd(store); /* Rule 11 */", ";"),
    Mutant(12, "a drain of a read-only SSD leaves no marker", "cleaner/drain.c",
           "store_save_fate(cleaner->store, FATE_DRAINED, error)", "0"),
    Mutant(12, "a start keeps the blocks of a drained cache", "open.c",
           "drop_blocks(cache, STATE_DIRTY); /* Rule 12 */", ""),
    Mutant(12, "a start leaves the marker of a drained cache", "open.c",
           "store_forget_fate(cache->store, error)", "0"),
    Mutant(13, "a packed page takes more entries after its commit is built", "store/packing.c",
           "store->packing.room = 0;", "store->packing.room *= store->packing.count != 0;"),
    Mutant(13, "a draft is written over the one before it", "store/journal.c",
           "journal->drafts % JOURNAL_COPIES", "0"),
    Mutant(14, "a load takes an entry that has moved for damaged", "store/load.c",
           "next = load->part;", "load->part->lost |= load->asked & ~load->part->loaded;"),
    Mutant(14, "a move installs data that has changed meanwhile", "residency/move.c",
           "if (!is_unchanged(residency, source))", "if (false)"),
    Mutant(15, "the pages within an anchor's reach are not blanked", "store/journal.c",
           "result = write_batch(store, batch, JOURNAL_COPIES); /* Rule 15 */", ";"),
    Mutant(15, "an anchor is written before the mirror behind it is synced", "store/journal.c",
           "result = sync_ssd(store); /* Rule 15 */", ";"),
    Mutant(15, "recovery trusts an anchor that is out of date", "store/scan.c",
           "newest->sequence < journal->anchor + ANCHOR_REACH - 3 * MOST_COMMIT_PAGES", "true"),
    Mutant(16, "the new journal lacks recovery's corrections", "store/resume.c",
           "while (map_totals(store->map)->changed)", "while (false)"),
    Mutant(16, "copy B is overwritten while copy A lacks a page", "store/resume.c",
           "repair_copies(recovery, 1);", "0;"),
    Mutant(16, "copy A is overwritten before the superblocks", "store/resume.c",
           "result = write_checkpoint(store, 1);",
           "result = write_checkpoint(store, 1) ?: write_checkpoint(store, 0);"),
    Mutant(16, "a superblock names format 2 before its journal is synced", "store/checkpoint.c",
           "result ? result : device_sync(ssd)", "result || map ? result : device_sync(ssd)"),
    Mutant(16, "both superblocks are written at once", "store/resume.c",
           "write_superblocks(store, 1)", "write_superblocks(store, BOTH_COPIES)"),
    Mutant(16, "a conversion starts with one good superblock", "store/resume.c",
           "damaged_superblocks ? superblock_mend",
           "damaged_superblocks && !is_old ? superblock_mend"),
    Mutant(16, "part of the new journal passes for all of it", "store/scan.c",
           "!last->epoch && !last->is_last", "false"),
]

# Marked places that a second guard covers, so that no run can show their loss.
DOUBLY_GUARDED = [
    # All that a failed sync may have lost is in doubt, and so is never recorded.
    (4, "request/prefetch.c"),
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
    # Its assertions are off: the promises must show the fault.
    subprocess.run([*shlex.split(arguments.compile), "-DNDEBUG", "-o", program, source,
                    *shlex.split(arguments.link)], check=True)
    print(f"Rule {mutant.rule}: {mutant.fault}", flush=True)
    failure = simulate(program, arguments.cuts)
    if not failure:
        print(f"  SURVIVED {arguments.cuts} cuts", flush=True)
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
    parser.add_argument("--cuts", type=int, default=MOST_CUTS)
    parser.add_argument("choices", nargs="*", help="a rule's number, or a word of a fault")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    choices = set(arguments.choices)
    chosen = [mutant for mutant in MUTANTS
              if not choices or choices & {str(mutant.rule), *mutant.fault.split()}]
    caught = sum(is_caught(mutant, arguments) for mutant in chosen)
    print(f"{caught} of {len(chosen)} mutants were caught")
    return 0 if chosen and caught == len(chosen) else 1


if __name__ == "__main__":
    sys.exit(main())
