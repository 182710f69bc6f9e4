/* Boots, crashes, clones, rollback and witnessing, for the model checker spin.
 * docs/reference/faults.md says what is left out. tests/system/model.rs runs it.
 *
 * The host is hostile, and takes every step below in any order. Either the verifier or one of the
 * three witnesses lies for it too.
 *
 * All the entries ever written form a tree. A number stands for an entry, for the log that ends in
 * it, and for the checkpoint over that log, so hashes never collide. 0 is the empty log. */

#ifndef ENTRIES
#define ENTRIES 4
#endif

/* The checks. Each has the promise that breaks without it, and the function that makes it.
 * REMOVE=n in the environment takes out the nth. */
#define result_is_fresh        1 /* resumes_from_all_that_was_witnessed enclave/core/src/identity.rs certify */
#define log_is_long_enough     2 /* resumes_from_all_that_was_witnessed enclave/core/src/restore.rs check */
#define log_passes_witnessed   3 /* resumes_from_all_that_was_witnessed enclave/core/src/restore.rs passes_witness */
#define snapshot_is_witnessed  4 /* resumes_from_all_that_was_witnessed enclave/core/src/restore.rs load */
#define end_of_log_is_signed   5 /* resumes_from_no_forgery enclave/core/src/restore.rs check */
#define key_is_not_planted     6 /* resumes_from_no_forgery kia-verifier/src/attest/admission.rs continues */
#define checkpoint_is_signed   7 /* resumes_from_no_forgery kia-verifier/src/witness/mod.rs signers */
#define verifier_extends       8 /* no_fork_is_accepted kia-verifier/src/witness/extension.rs follow */
#define verifier_stores_first  9 /* no_fork_is_accepted kia-verifier/src/verifier.rs transact_on */
#define witness_extends       10 /* no_fork_is_accepted witness/src/service.rs add_checkpoint */
#define witness_stores_first  11 /* no_fork_is_accepted witness/src/service.rs add_checkpoint */
#define enclave_asks_verifier 12 /* answers_only_in_a_witnessed_boot enclave/core/src/witness.rs check_cosigned */
#define enclave_asks_quorum   13 /* answers_only_in_a_witnessed_boot enclave/core/src/witness.rs check_cosigned */
#define checkpoint_is_own     14 /* answers_only_in_a_witnessed_boot enclave/core/src/witness.rs cover */
#define answer_awaits_witness 15 /* answers_only_what_is_witnessed enclave/core/src/witness.rs awaits_witness */
#define answer_awaits_boot    16 /* answers_only_in_a_witnessed_boot enclave/core/src/witness.rs awaits_witness */
#define verdict_asks_verifier 17 /* no_fork_is_accepted verify/src/log/checkpoint.rs check_checkpoint */
#define verdict_asks_quorum   18 /* no_fork_is_accepted verify/src/log/checkpoint.rs check_witnesses */

byte removed;
#define passes(check, condition) (removed == check || (condition))

bool no_fork_is_accepted = true;
bool resumes_from_all_that_was_witnessed = true;
bool resumes_from_no_forgery = true;
bool answers_only_what_is_witnessed = true;
bool answers_only_in_a_witnessed_boot = true;
#define promise(name, condition) name = (condition); assert(name)

/* A state that the search must reach. spin lists the statements that it never ran. */
#define reach(condition) if :: (condition) -> skip :: else fi

/* A set of entries is a byte. */
#define only(entry) ((1 << (entry)) >> 1)
#define within(some, all) (((some) & ~(all)) == 0)
#define ALL 255

byte written;
byte log[ENTRIES + 1];  /* The entry, and all before it */
byte size[ENTRIES + 1];
byte forged;            /* By the host. One is enough */
bool host_has_key;
#define extends(new, old) within(log[old], log[new])
#define is_signed(entry) (host_has_key || !(forged & only(entry)))

/* The verifier, and the witnesses 1 to 3. To cosign a log is to cosign each earlier part of it. */
#define VERIFIER 0
byte liar;
byte head[4], stored[4], cosigned[4];
#define by_verifier(check) (removed == check -> ALL : cosigned[VERIFIER])
#define by_quorum(check) (removed == check -> ALL : \
    (cosigned[1] & cosigned[2] | cosigned[1] & cosigned[3] | cosigned[2] & cosigned[3]))
#define accepted (by_verifier(verdict_asks_verifier) & by_quorum(verdict_asks_quorum) & ((1 << written) - 1))

/* Two enclaves have the same key, and nothing counts their boots. Only the first one boots. The
 * second is a copy of it, made while it ran, and so may outlive it. */
#define OFF 0
#define CERTIFIED 1
#define SERVING 2
typedef Enclave {
    byte phase;
    byte required;  /* The head that its attestation result names */
    byte owed;      /* What was witnessed when it attested, if the verifier is honest. No check reads it */
    byte newest;
    byte boot       /* Its first entry */
};
Enclave enclave[2];
#define it enclave[e]
#define other enclave[1 - e]

/* What one step has chosen. */
byte e, party, n, snapshot, seen;

inline any_log(choice) {
    do :: choice < written -> choice++ :: break od
}

inline write_after(before) {
    written++;
    log[written] = log[before] | only(written);
    size[written] = size[before] + 1
}

inline become(new_phase, new_required, new_owed, new_newest, new_boot) {
    it.phase = new_phase; it.required = new_required; it.owed = new_owed;
    it.newest = new_newest; it.boot = new_boot
}

/* The accepted entries must be one log. */
inline judge() {
    n = written;
    do :: n > 0 && log[n] != accepted -> n-- :: else -> break od;
    promise(no_fork_is_accepted, log[n] == accepted)
}

/* host/src/boot.rs, boot: the host may show any result that the verifier ever gave. */
inline attest() {
    any_log(n);
    if
    :: liar == VERIFIER || within(log[n], cosigned[VERIFIER]) && passes(result_is_fresh, n == head[VERIFIER]) ->
        become(CERTIFIED, n, (liar == VERIFIER -> 0 : accepted), 0, 0)
    :: else
    fi
}

/* host/src/boot.rs, restore: any log, from any snapshot on it. Entries are compared with the
 * witnessed head only as they are replayed. */
#define replays(length) (size[snapshot] <= (length) && (length) <= size[n])
inline resume() {
    any_log(n);
    any_log(snapshot);
    if
    :: extends(n, snapshot) && is_signed(snapshot) &&
       passes(snapshot_is_witnessed, size[snapshot] <= size[it.required]) &&
       passes(log_passes_witnessed, !replays(size[it.required]) || extends(n, it.required)) &&
       passes(log_is_long_enough, size[n] >= size[it.required]) &&
       passes(end_of_log_is_signed, size[n] <= size[it.required] || is_signed(n)) ->
        promise(resumes_from_all_that_was_witnessed, within(it.owed, log[n]));
        promise(resumes_from_no_forgery, liar == VERIFIER || !(log[n] & forged));
        reach(liar != VERIFIER && snapshot > 0 && size[n] > size[it.required]);  /* With an unwitnessed end */
        reach(it.owed && size[written] > size[n]);                               /* Rolled back, as far as it can be */
        reach(liar == VERIFIER && !within(accepted, log[n]));                    /* Further, with a liar's help */
        write_after(n);
        become(SERVING, 0, 0, written, written)
    :: else ->
        reach(size[n] >= size[it.required] && !extends(n, it.required));         /* A fork is refused */
    fi
}

/* The host hands over any checkpoint or none, and asks for the answer to the newest entry. */
inline answer() {
    any_log(n);
    if
    :: only(n) & by_verifier(enclave_asks_verifier) & by_quorum(enclave_asks_quorum) &&
       passes(checkpoint_is_own, extends(it.newest, n) && extends(n, it.boot)) -> seen = size[n]
    :: else
    fi;
    if
    :: passes(answer_awaits_boot, seen >= size[it.boot]) ->
        promise(answers_only_in_a_witnessed_boot, within(log[it.boot], accepted));
    :: passes(answer_awaits_boot, seen >= size[it.boot]) && passes(answer_awaits_witness, seen >= size[it.newest]) ->
        promise(answers_only_what_is_witnessed, within(log[it.newest], accepted));
        reach(size[it.boot] > 1 && it.newest != it.boot);                        /* After a restart */
        reach(other.phase == SERVING && !extends(other.newest, it.newest) && !extends(it.newest, other.newest))
    :: else
    fi
}

/* A witness knows the log by the operator's key, so it takes the host's forgeries too. */
inline cosign() {
    select(party : 0 .. 3);
    any_log(n);
    if
    :: party == VERIFIER && party != liar &&
       passes(checkpoint_is_signed, is_signed(n)) && passes(verifier_extends, extends(n, head[party])) ||
       party != VERIFIER && party != liar && passes(witness_extends, extends(n, head[party])) ->
        head[party] = n;
        stored[party] = (removed == (party == VERIFIER -> verifier_stores_first : witness_stores_first) -> stored[party] : n);
        cosigned[party] = cosigned[party] | log[n];
        reach(liar == VERIFIER && !within(cosigned[1], cosigned[2]) && !within(cosigned[2], cosigned[1]));
        reach(size[n] == ENTRIES && log[n] == accepted)
    :: else
    fi
}

/* Honest witnesses are alike, so one order of them stands for all. */
#define swap(list, a, b) n = list[a]; list[a] = list[b]; list[b] = n
inline order(a, b) {
    if
    :: cosigned[a] < cosigned[b] -> swap(cosigned, a, b); swap(head, a, b); swap(stored, a, b)
    :: else
    fi
}
inline sort_witnesses() {
    order(2, 3); order(1, 2)
}

active proctype host() {
    atomic {
        c_code { now.removed = getenv("REMOVE") ? atoi(getenv("REMOVE")) : 0; };
        /* The witnesses matter only if the verifier lies. Saying so spares those searches a half. */
        if
        :: removed != witness_extends && removed != witness_stores_first &&
           removed != enclave_asks_quorum && removed != verdict_asks_quorum -> liar = 1
        :: liar = VERIFIER
        fi;
        cosigned[liar] = ALL
    };
    do
    :: atomic {
        if
        /* A boot with a sealed key that the host made. */
        :: host_has_key = passes(key_is_not_planted, false)
        :: it.phase == OFF && written < ENTRIES -> attest()
        :: it.phase == CERTIFIED && written < ENTRIES -> resume()
        /* A crash. */
        :: it.phase != OFF -> become(OFF, 0, 0, 0, 0)
        /* A clone. */
        :: it.phase == SERVING -> e = 1; become(SERVING, 0, 0, other.newest, other.boot)
        :: select(e : 0 .. 1);
            if
            :: it.phase == SERVING && written < ENTRIES -> write_after(it.newest); it.newest = written
            :: it.phase == SERVING -> answer()
            :: else
            fi
        :: cosign(); sort_witnesses()
        /* The verifier or a witness crashes. */
        :: select(party : 0 .. 3); head[party] = stored[party]
        :: !forged && written < ENTRIES -> any_log(n); write_after(n); forged = only(written)
        fi;
        judge();
        e = 0; party = 0; n = 0; snapshot = 0; seen = 0
    }
    od
}
