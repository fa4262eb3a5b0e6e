------------------------------ MODULE Harmonia ------------------------------
(* Reads at any replica, above any protocol that commits one ordered log.   *)
(* docs/model-checking.md says what is modelled and what is assumed.        *)
EXTENDS Naturals, Sequences, FiniteSets

CONSTANTS
    Keys,           \* positive numbers; a delete is a write like any other
    Switches,
    Replicas,
    Readers,        \* the replicas whose reads are watched
    Applies,        \* "ahead" of commitment, "behind" it, or "either"
    Quorum,         \* "all" members, who may be removed, or a "majority"
    DirtySet,       \* "table" or "sketch"
    Waiting,        \* whether a read of a dirty key waits at any replica
    Wide,           \* whether there are wide reads and writes
    Listed,         \* whether they may carry key lists
    Stages,
    SpreadStages,   \* in these each key has its own slot; in the others all collide
    SeqLimit,
    MaxWrites,
    MaxEpoch,
    Flaw            \* "none", or the rule to break

ASSUME Readers \subseteq Replicas /\ SpreadStages \subseteq 1..Stages

VARIABLES
    switch,     \* each switch's epoch and registers
    members,    \* by epoch; the controller's store
    sent,       \* stamped writes on their way, which may arrive in any order or never
    writes,     \* how many have been stamped
    log,
    commit,     \* how much of the log is committed
    applied,    \* how much of it each reader has applied
    term,       \* the epoch that each replica is in
    promise,    \* promise[q][r]: the epoch in which q's promise to r stands, or 0
    read        \* a read on its way to any replica, or held there

vars == <<switch, members, sent, writes, log, commit, applied, term, promise, read>>

NoKey == 0
NoStamp == <<0, 0, 0>>      \* a stamp is <<epoch, lap, seq>>
NoRead == [key |-> NoKey, stamp |-> NoStamp, path |-> "none", floor |-> 0, seen |-> 0, hold |-> 0]

Max(S) == CHOOSE x \in S : \A y \in S : y <= x
Min(S) == CHOOSE x \in S : \A y \in S : y >= x
Before(a, b) == \E i \in 1..3 : a[i] < b[i] /\ \A j \in 1..(i - 1) : a[j] = b[j]

StampAt(n) == IF n = 0 THEN NoStamp ELSE log[n].stamp

\* What a wide request has in place of a key.
AllKeys == Max(Keys) + 1
WideKeys == IF Wide THEN {AllKeys} ELSE {}
Overlap(a, b) == NoKey \notin {a, b} /\ (a = b \/ AllKeys \in {a, b})
KeysOf(key) == {k \in Keys : Overlap(k, key)}

\* A client may list any keys, whatever its request touches.
Lists == IF Listed THEN SUBSET Keys ELSE {}

\* What a key holds after n entries: the place of its last write, or 0.
Version(key, n) == Max({0} \cup {i \in 1..n : Overlap(log[i].key, key)})

-----------------------------------------------------------------------------
(* The switch, register for register as in p4src/. *)

SlotOf(stage, key) == <<stage, IF stage \in SpreadStages THEN key ELSE NoKey>>
SlotsOf(key) == {SlotOf(stage, key) : stage \in 1..Stages}

Booted == [epoch |-> 0, lap |-> 0, seq |-> 0, committed |-> 0, era |-> 0, wide |-> 0,
           slots |-> [slot \in UNION {SlotsOf(key) : key \in Keys} |-> [id |-> NoKey, seq |-> 0]]]

\* The last-committed point counts only in the epoch and lap that wrote it.
Point(s) == IF s.era = s.epoch + s.lap \/ Flaw = "KeepsPoint" THEN s.committed ELSE 0

Taken(s, slot) == Point(s) < s.slots[slot].seq /\ s.slots[slot].seq <= s.seq

Dirty(s, key) ==
    IF DirtySet = "table"
    THEN \E slot \in SlotsOf(key) : Taken(s, slot) /\ s.slots[slot].id = key
    ELSE \A slot \in SlotsOf(key) : Taken(s, slot)

\* The seq of a dirty key's last write, or of a later one. The table's first match is the newest.
SlotSeq(s, key) ==
    LET matches == {slot \in SlotsOf(key) : Taken(s, slot) /\ s.slots[slot].id = key}
        stages == {slot[1] : slot \in matches}
    IN  IF DirtySet = "sketch" THEN Min({s.slots[slot].seq : slot \in SlotsOf(key)})
        ELSE s.slots[SlotOf(IF Flaw = "TakesLastMatch" THEN Max(stages) ELSE Min(stages), key)].seq

\* The seq that a read must see.
Bound(s, key) ==
    IF key = AllKeys THEN (IF Flaw = "WideReadAtPoint" THEN Point(s) ELSE s.seq)
    ELSE Max({Point(s),
              IF Dirty(s, key) THEN SlotSeq(s, key) ELSE 0,
              IF Flaw = "NoWideSeq" THEN 0 ELSE s.wide})

Advanced(s) ==
    LET next == IF s.seq >= SeqLimit THEN 1 ELSE s.seq + 1
    IN  [s EXCEPT !.seq = next, !.lap = IF next = 1 THEN @ + 1 ELSE @,
                  !.wide = IF next = 1 THEN 0 ELSE @]

\* The slots that a write takes, once the switch has advanced to its seq. A slot with that very seq
\* is a stray of an earlier lap, unless another key of the write's list has just taken it.
Claimed(s, key, listed) ==
    LET Usable(slot) == \/ s.slots[slot].id = key
                        \/ s.slots[slot].seq <= Point(s)
                        \/ s.slots[slot].seq > s.seq
                        \/ s.slots[slot].seq = s.seq /\ (~listed \/ Flaw = "ListSharesSlot")
        usable == {slot \in SlotsOf(key) : Usable(slot)}
    IN  CASE key \notin Keys -> {}
          [] key \in Keys /\ DirtySet = "sketch" ->
                IF Flaw = "SkipsTakenSlots" THEN {slot \in SlotsOf(key) : ~Taken(s, slot)}
                                            ELSE SlotsOf(key)
          [] OTHER -> {slot \in usable : \A other \in usable : slot[1] <= other[1]}

Entered(s, key, listed) ==
    LET claimed == Claimed(s, key, listed)
        entry == [id |-> IF DirtySet = "table" THEN key ELSE NoKey, seq |-> s.seq]
    IN  [s EXCEPT !.slots = [slot \in DOMAIN @ |-> IF slot \in claimed THEN entry ELSE @[slot]]]

\* Any switch with an epoch stamps writes, however old the epoch. It is left as `s`.
Stamped(x, s, key, refused) ==
    /\ s.epoch > 0 /\ writes < MaxWrites
    /\ writes' = writes + 1
    /\ switch' = [switch EXCEPT ![x] = s]
    /\ sent' = IF refused THEN sent
               ELSE sent \cup {[key |-> key, stamp |-> <<s.epoch, s.lap, s.seq>>]}
    /\ UNCHANGED <<members, log, commit, applied, term, promise, read>>

\* A write, or with NoKey a no-op.
StampWrite(x, key) ==
    LET s == Advanced(switch[x])
        full == key \in Keys /\ DirtySet = "table" /\ Claimed(s, key, FALSE) = {}
    IN  Stamped(x, IF key = AllKeys THEN [s EXCEPT !.wide = s.seq] ELSE Entered(s, key, FALSE),
                key, full /\ Flaw # "IgnoresFull")

\* Enters a list's keys in turn. If one finds no slot, the write is wide. The keys are alike.
RECURSIVE EnteredAll(_, _)
EnteredAll(s, list) ==
    IF list = {} THEN s
    ELSE LET key == Min(list)
             full == Claimed(s, key, TRUE) = {} /\ Flaw # "ListIgnoresFull"
         IN  EnteredAll(IF full THEN [s EXCEPT !.wide = s.seq] ELSE Entered(s, key, TRUE),
                        list \ {key})

\* A listed write to every key. The replica refuses one whose list omits a key, and that is as if a
\* write to the listed keys were lost.
StampListedWrite(x, list) ==
    /\ list = Keys \/ Flaw = "WriteListOmitsKey"
    /\ Stamped(x, EnteredAll(Advanced(switch[x]), list), AllKeys, FALSE)

\* The completion of any committed write may arrive at any time, any number of times.
\* It moves the point and touches no slot.
Complete(x, n) ==
    LET s == switch[x]
        stamp == log[n].stamp
        slots == [slot \in DOMAIN s.slots |->
                    IF Flaw = "ClearsById" /\ s.slots[slot].id = log[n].key
                    THEN Booted.slots[slot] ELSE s.slots[slot]]
    IN  /\ s.epoch > 0
        /\ stamp[1] = s.epoch \/ Flaw = "TakesOtherEpochs"
        /\ stamp[2] = s.lap \/ Flaw = "TakesOtherLaps"
        /\ stamp[3] > Point(s)
        /\ switch' = [switch EXCEPT ![x].committed = stamp[3], ![x].era = s.epoch + s.lap,
                                    ![x].slots = slots]
        /\ UNCHANGED <<members, sent, writes, log, commit, applied, term, promise, read>>

\* Reads change nothing, so following one at a time loses no behaviour.
\* `floor` is not in the packet: it is the version that the read must not fall below.
Sent(s, key, waits, seq) ==
    /\ read = NoRead /\ s.epoch > 0
    /\ Point(s) > 0 \/ Flaw = "OpensAtOnce"
    /\ waits => Waiting
    /\ read' = [NoRead EXCEPT !.key = key,
                              !.stamp = <<s.epoch, s.lap, IF waits THEN seq ELSE Point(s)>>,
                              !.path = IF waits THEN "wait" ELSE "fast",
                              !.floor = Version(key, commit)]
    /\ UNCHANGED <<switch, members, sent, writes, log, commit, applied, term, promise>>

\* Tofino stamps every read that waits with the group's seq.
StampRead(x, key) ==
    LET s == switch[x]
    IN  \E seq \in {Bound(s, key), s.seq} :
            Sent(s, key, key = AllKeys \/ Bound(s, key) > Point(s), seq)

\* One command of a listed read. It waits only if a key of its own is dirty, and then for the one
\* bound that the list's dirty keys share. The replica serves it only if the list has its keys.
StampListedRead(x, key, list) ==
    LET s == switch[x]
        dirty == {k \in list : Bound(s, k) > Point(s)}
        bounds == {Bound(s, k) : k \in dirty}
    IN  /\ KeysOf(key) \subseteq list \/ Flaw = "ReadListOmitsKey"
        /\ Sent(s, key, KeysOf(key) \cap dirty # {},
                IF Flaw = "TakesLeastBound" THEN Min(bounds) ELSE Max(bounds))

-----------------------------------------------------------------------------
(* Epochs and leases. *)

IsQuorum(set, epoch) ==
    IF Quorum = "all" THEN members[epoch] \subseteq set
                      ELSE 2 * Cardinality(set) > Cardinality(Replicas)

\* The new epoch goes to any switch, rebooted or with its old registers, and may drop replicas.
\* No other switch is told.
NewEpoch(x) ==
    /\ Len(members) < MaxEpoch
    /\ \E s \in {switch[x], Booted} :
          switch' = [switch EXCEPT ![x] = [s EXCEPT !.epoch = Len(members) + 1]]
    /\ \E next \in IF Quorum = "all" THEN (SUBSET members[Len(members)]) \ {{}} ELSE {Replicas} :
          members' = Append(members, next)
    /\ UNCHANGED <<sent, writes, log, commit, applied, term, promise, read>>

Enter(r) ==
    /\ \E epoch \in (term[r] + 1)..Len(members) : term' = [term EXCEPT ![r] = epoch]
    /\ UNCHANGED <<switch, members, sent, writes, log, commit, applied, promise, read>>

Grant(q, r) ==
    /\ q # r /\ term[q] = term[r] /\ {q, r} \subseteq members[term[q]]
    /\ promise' = [promise EXCEPT ![q][r] = term[q]]
    /\ UNCHANGED <<switch, members, sent, writes, log, commit, applied, term, read>>

\* The clock assumption: by the time q stops keeping its promise, r has stopped counting on it.
Lapse(q, r) ==
    /\ promise' = [promise EXCEPT ![q][r] = 0]
    /\ UNCHANGED <<switch, members, sent, writes, log, commit, applied, term, read>>

Leased(r) == /\ r \in members[term[r]]
             /\ IsQuorum({q \in Replicas : q = r \/ promise[q][r] = term[r]}, term[r])

\* A replica takes part in an epoch only when its promises of earlier ones have lapsed.
TakesPart(q, epoch) ==
    /\ term[q] >= epoch
    /\ Flaw = "NoFence" \/ \A r \in Readers : promise[q][r] = 0 \/ promise[q][r] >= epoch

-----------------------------------------------------------------------------
(* The replication protocol. *)

Accept(write) ==
    /\ Before(StampAt(Len(log)), write.stamp) \/ Flaw = "AnyOrder"
    /\ log' = Append(log, write)
    /\ sent' = sent \ {write}
    /\ UNCHANGED <<switch, members, writes, commit, applied, term, promise, read>>

Apply(r) ==
    /\ applied[r] < IF Applies = "behind" THEN commit ELSE Len(log)
    /\ applied' = [applied EXCEPT ![r] = @ + 1]
    /\ UNCHANGED <<switch, members, sent, writes, log, commit, term, promise, read>>

Commit ==
    /\ commit < Len(log)
    /\ \E epoch \in log[commit + 1].stamp[1]..Len(members) :
          /\ IsQuorum({q \in Replicas : TakesPart(q, epoch)}, epoch)
          /\ Applies = "ahead" => \A r \in Readers \cap members[epoch] : applied[r] > commit
    /\ commit' = commit + 1
    /\ UNCHANGED <<switch, members, sent, writes, log, applied, term, promise, read>>

-----------------------------------------------------------------------------
(* What a replica asks of a read. *)

NotBehind(r) == ~Before(StampAt(applied[r]), read.stamp)

\* The applied writes that the read would see and that may be uncommitted. A real replica learns
\* of commits late, so it counts some more. Only a fast read's stamp says what has committed.
Pending(r) ==
    {n \in (commit + 1)..applied[r] :
        /\ IF Flaw = "GuardsOneKey" THEN log[n].key = read.key ELSE Overlap(log[n].key, read.key)
        /\ read.path = "fast" \/ Flaw = "TrustsBound" => Before(read.stamp, log[n].stamp)}

NotAhead(r) == Pending(r) = {}

InTerm(r) ==
    /\ read.stamp[1] = term[r] \/ Flaw = "ServesOldStamps"
    /\ Leased(r) \/ Flaw = "NoLease"

\* The paper's replica answers a fast read at once, or hands it back.
MayServe(r) ==
    /\ read.path = "fast" /\ InTerm(r)
    /\ NotBehind(r) \/ Flaw = "NoBehindGuard"
    /\ NotAhead(r) \/ Flaw = "NoAheadGuard"

Answer(r) == Version(read.key, applied[r])

\* The first wait ends when the log is applied up to the bound. Then the replica reads its store.
\* A fast read may wait too. Where nothing commits before every member has applied it, there is no
\* first wait: what the replica lacks has not committed.
Look(r) ==
    /\ Waiting /\ read.path \in {"fast", "wait"} /\ InTerm(r)
    /\ NotBehind(r) \/ Applies = "ahead" \/ Flaw = "NoApplyWait"
    /\ read' = [read EXCEPT !.path = "held", !.seen = Answer(r), !.hold = Max({0} \cup Pending(r))]
    /\ UNCHANGED <<switch, members, sent, writes, log, commit, applied, term, promise>>

\* The second wait ends when what it saw has committed. It needs no lease, and no clean key.
MayRelease == read.path = "held" /\ (read.hold <= commit \/ Flaw = "NoCommitWait")

\* The versions that a reply could carry now.
Replies == {Answer(r) : r \in {q \in Readers : MayServe(q)}}
           \cup IF MayRelease THEN {read.seen} ELSE {}

-----------------------------------------------------------------------------
Init ==
    /\ switch = [x \in Switches |-> IF x = CHOOSE y \in Switches : TRUE
                                    THEN [Booted EXCEPT !.epoch = 1] ELSE Booted]
    /\ members = <<Replicas>>
    /\ sent = {} /\ writes = 0 /\ log = <<>> /\ commit = 0
    /\ applied = [r \in Readers |-> 0]
    /\ term = [r \in Replicas |-> 1]
    /\ promise = [q \in Replicas |-> [r \in Readers |-> 0]]
    /\ read = NoRead

Next ==
    \/ \E x \in Switches : \/ \E key \in Keys \cup {NoKey} \cup WideKeys : StampWrite(x, key)
                           \/ \E n \in 1..commit : Complete(x, n)
                           \* The keys are alike.
                           \/ \E key \in {Max(Keys)} \cup WideKeys : StampRead(x, key)
                           \/ \E list \in Lists :
                                 \/ StampListedWrite(x, list)
                                 \/ \E key \in Keys \cup WideKeys : StampListedRead(x, key, list)
                           \/ NewEpoch(x)
    \/ \E q \in Replicas : Enter(q) \/ \E r \in Readers : Grant(q, r) \/ Lapse(q, r)
    \/ \E write \in sent : Accept(write)
    \/ \E r \in Readers : Apply(r) \/ Look(r)
    \/ Commit

Spec == Init /\ [][Next]_vars

(* A write takes effect when it commits. If these two hold whenever a read  *)
(* may be served, its answer was the key's committed value at some instant  *)
(* since it passed the switch, and so it is linearizable.                   *)
NoStaleRead == \A version \in Replies : version >= read.floor
NoUncommittedRead == \A version \in Replies : version <= commit

(* These must be violated, or a design that serves nothing would pass.      *)
NoReadAfterFailover == \A r \in Readers : MayServe(r) => read.stamp[1] = 1 \/ Answer(r) = 0
NoReadAfterWrap == \A r \in Readers : MayServe(r) => read.stamp[2] = 1 \/ Answer(r) = 0
NoReadOfHotKey == MayRelease /\ read.hold > 0 => Version(read.key, Len(log)) <= commit
NoWideRead == MayRelease /\ read.hold > 0 => read.key # AllKeys
NoFastListedRead == \A r \in Readers : MayServe(r) => read.key # AllKeys \/ Answer(r) = 0
=============================================================================
