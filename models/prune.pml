/* The protocol by which a prune deletes packs while backups run, for the model checker spin.
 * `scripts/check-model` runs it, and docs/format.md has the protocol in words.
 *
 * Two backups, a forget and a prune take their steps in every order. Any of them may stop for good after
 * any step, which is a crash. Any lease may be taken for dead while its holder goes on, which is a long
 * pause. A listing is no snapshot in time: it looks at one file after the other, as S3's pages do.
 *
 * One thing is assumed: a prune does not pause for longer than a lease lasts between confirming its
 * lease and the deletion that follows.
 *
 * Each WITHOUT_ switch leaves one step out, and the checker must then find a loss.
 */

/* What a pack may hold. There are two chunks, and the second is stored whole or as a delta of the first. */
#define FIRST 1
#define SECOND 2
#define SECOND_AS_DELTA 4

#define BACKUPS 2
/* One for each backup, and then the one that is there at the start. */
#define SNAPSHOTS 3
#define OLD_SNAPSHOT 2
/* One for each backup, the two that are there at the start, and the two that the prune writes. */
#define PACKS 6
#define OLD_BASE_PACK 2
#define OLD_DELTA_PACK 3
#define REPACKED 4
#define RESCUED 5

#define BIT(number) (1 << (number))
#define HAS(set, members) (((set) & (members)) == (members))

/* The store. A pack that holds nothing does not exist. */
byte pack[PACKS];
bool is_snapshot[SNAPSHOTS];
bool is_kept_for_undo[SNAPSHOTS];
byte chunk_of[SNAPSHOTS];
bool backup_lease[BACKUPS];
bool prune_lease;
byte doomed_list;

/* Whether the user has been told that the snapshot is saved. */
bool is_promised[SNAPSHOTS];

#define ALL_CONTENT (pack[0] | pack[1] | pack[2] | pack[3] | pack[4] | pack[5])
#define CAN_READ(chunk, content) \
    (HAS(content, chunk) || chunk == SECOND && HAS(content, SECOND_AS_DELTA | FIRST))
#define IS_SAFE(snapshot) \
    (!is_promised[snapshot] || !(is_snapshot[snapshot] || is_kept_for_undo[snapshot]) \
     || CAN_READ(chunk_of[snapshot], ALL_CONTENT))
#define NOTHING_IS_LOST (IS_SAFE(0) && IS_SAFE(1) && IS_SAFE(2))

#define IN_LISTING(number) (pack[number] -> BIT(number) : 0)
#define ALL_PACKS \
    (IN_LISTING(0) | IN_LISTING(1) | IN_LISTING(2) | IN_LISTING(3) | IN_LISTING(4) | IN_LISTING(5))
#define TABLE(packs, number) (HAS(packs, BIT(number)) -> pack[number] : 0)
#define CONTENT_OF(packs) (TABLE(packs, 0) | TABLE(packs, 1) | TABLE(packs, 2) \
                           | TABLE(packs, 3) | TABLE(packs, 4) | TABLE(packs, 5))

/* The prune's copies are on the first page, so a listing can miss both them and their originals. */
inline list_packs() {
    listed = IN_LISTING(REPACKED) | IN_LISTING(RESCUED) | IN_LISTING(0);
    listed = listed | IN_LISTING(OLD_BASE_PACK) | IN_LISTING(1);
    listed = listed | IN_LISTING(OLD_DELTA_PACK)
}

inline read_doomed_list() {
    shunned = (prune_lease -> doomed_list : 0)
}

proctype backup(byte own) {
    byte shunned, listed, usable;

#ifdef WITHOUT_LEASE_BEFORE_LIST
    read_doomed_list();
    backup_lease[own] = true;
#else
    backup_lease[own] = true;
    if
    :: read_doomed_list()
    /* A released seqbak knows of no list. It starts only if it sees no prune. */
    :: !prune_lease
    fi;
#endif

    list_packs();
    atomic {
        usable = CONTENT_OF(listed & ~shunned);
#ifdef WITHOUT_SHUNNING_BASES
        usable = usable | (HAS(usable, SECOND_AS_DELTA) -> CONTENT_OF(listed) & FIRST : 0);
#endif
        listed = listed & ~shunned;
        shunned = 0;
        if
        :: chunk_of[own] = FIRST
        :: chunk_of[own] = SECOND
        fi
    }
    atomic {
        if
        :: CAN_READ(chunk_of[own], usable)
        :: else ->
            if
            :: pack[own] = chunk_of[own]
            :: chunk_of[own] == SECOND && HAS(usable, FIRST) -> pack[own] = SECOND_AS_DELTA
            fi
        fi;
        usable = 0
    }

    atomic {
#ifndef LOOKS_FOR_LOSS
        /* A real backup fails if a pack that it has not been warned of vanishes. */
        assert(!backup_lease[own] || HAS(ALL_PACKS, listed));
#endif
        listed = 0;
        if
        :: backup_lease[own]
        :: else -> goto done
        fi
    }
    is_snapshot[own] = true;
    if
#ifdef WITHOUT_CONFIRMING_AFTER_COMMIT
    :: true ->
#else
    :: backup_lease[own] ->
#endif
        is_promised[own] = true;
        assert(NOTHING_IS_LOST)
    :: else -> is_snapshot[own] = false
    fi;
done:
    backup_lease[own] = false
}

/* Removes the old snapshot, and then perhaps a new one. Either may be too old for --keep-forgotten. */
inline forget_one(snapshot) {
    if
    :: is_kept_for_undo[snapshot] = true
    :: skip
    fi;
    is_snapshot[snapshot] = false
}

proctype forget() {
    forget_one(OLD_SNAPSHOT);
    is_promised[0];
    forget_one(0)
}

inline list_snapshots() {
    wanted = wanted | (is_snapshot[0] -> chunk_of[0] : 0);
    wanted = wanted | (is_snapshot[1] -> chunk_of[1] : 0);
    wanted = wanted | (is_snapshot[OLD_SNAPSHOT] -> chunk_of[OLD_SNAPSHOT] : 0)
}

inline list_forgotten() {
    wanted = wanted | (is_kept_for_undo[0] -> chunk_of[0] : 0);
    wanted = wanted | (is_kept_for_undo[OLD_SNAPSHOT] -> chunk_of[OLD_SNAPSHOT] : 0)
}

/* Lists the roots and then the packs, and copies to `destination` what only the doomed packs have. */
inline copy_what_is_needed(destination) {
#ifdef WITHOUT_SNAPSHOTS_BEFORE_FORGOTTEN
    list_forgotten();
    list_snapshots();
#else
    list_snapshots();
    list_forgotten();
#endif
    list_packs();
    atomic {
        content = CONTENT_OF(listed);
        if
        :: HAS(wanted, SECOND) && !HAS(content, SECOND) ->
            wanted = wanted & ~SECOND | SECOND_AS_DELTA;
#ifdef WITHOUT_RESCUING_BASES
            wanted = wanted | (destination == RESCUED -> 0 : FIRST)
#else
            wanted = wanted | FIRST
#endif
        :: else
        fi;
        if
        /* A snapshot is not whole, so the prune stops. */
        :: !HAS(content, wanted) -> goto done
        :: else
        fi;
        content = CONTENT_OF(listed & ~doomed);
        pack[destination] = wanted & ~content;
        listed = 0;
        content = 0;
        wanted = 0
    }
}

#if defined(WITHOUT_CONFIRMING_LIST) || defined(WITHOUT_ANNOUNCING)
#define IS_CONFIRMED prune_lease
#else
#define IS_CONFIRMED (prune_lease && doomed_list)
#endif

inline delete_if_doomed(number) {
    atomic {
        if
        :: !HAS(doomed, BIT(number))
        :: HAS(doomed, BIT(number)) && IS_CONFIRMED ->
            pack[number] = 0;
            assert(NOTHING_IS_LOST)
        :: else -> goto done
        fi
    }
}

proctype prune() {
    byte number, listed, doomed, wanted, content;
    bool is_awaited[BACKUPS];

    prune_lease = true;

    /* Whatever the plan is, it dooms some of the packs that it has seen. */
    atomic {
        for (number : 0 .. OLD_DELTA_PACK) {
            if
            :: pack[number] -> doomed = doomed | BIT(number)
            :: skip
            fi
        }
    }
    doomed != 0;
    copy_what_is_needed(REPACKED);

#ifndef WITHOUT_ANNOUNCING
    doomed_list = doomed;
#endif
#ifndef WITHOUT_WAITING
    is_awaited[0] = backup_lease[0];
    is_awaited[1] = backup_lease[1];
    atomic { !is_awaited[0] || !backup_lease[0] -> is_awaited[0] = false }
    atomic { !is_awaited[1] || !backup_lease[1] -> is_awaited[1] = false }
#endif
#ifndef WITHOUT_READING_NEW_SNAPSHOTS
    copy_what_is_needed(RESCUED);
#endif

    delete_if_doomed(OLD_BASE_PACK);
    delete_if_doomed(0);
    delete_if_doomed(OLD_DELTA_PACK);
    delete_if_doomed(1);
done:
    doomed_list = 0;
    prune_lease = false
}

/* Whoever takes a run for dead removes its files, in any order. */
proctype take_for_dead() {
    do
    :: backup_lease[0] = false
    :: backup_lease[1] = false
    :: prune_lease = false
    :: doomed_list = 0
    od
}

init {
    atomic {
        pack[OLD_BASE_PACK] = FIRST;
        pack[OLD_DELTA_PACK] = SECOND_AS_DELTA;
        chunk_of[OLD_SNAPSHOT] = SECOND;
        is_snapshot[OLD_SNAPSHOT] = true;
        is_promised[OLD_SNAPSHOT] = true;
        run backup(0);
#ifndef LOOKS_FOR_LOSS
        /* One backup is enough to show a loss, and much quicker. */
        run backup(1);
#endif
        run forget();
        run prune();
        run take_for_dead()
    }
}
