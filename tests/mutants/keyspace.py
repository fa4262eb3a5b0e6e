"""The mutants of transactions, watches and deadlines."""

from tests.mutants.mutant import Mutant

SPACE = "hosts/keyspace/keyspace.py"
WATCHES = "hosts/keyspace/watches.py"
DEADLINES = "hosts/keyspace/deadlines.py"
CLOCK = "hosts/replica/peers/clock.py"
TICKER = "hosts/replica/apply/ticker.py"
SCENES = "sim/test_deadlines.py::"

HALF_A_TRANSACTION = Mutant(
    "a transaction skips its first command",
    SPACE,
    "groupby(transaction.queue,",
    "groupby(transaction.queue[1:] or transaction.queue,",
)
BLIND_WATCH = Mutant(
    "a write leaves a watched key's version",
    WATCHES,
    "versions.pop(database, None)",
    "pass",
)
FASTEST_CLOCK = Mutant(
    "the group goes by its fastest clock",
    CLOCK,
    "times[(len(times) - 1) // 2]",
    "times[-1]",
    SCENES + "test_one_wrong_wall_clock_moves_no_deadline",
)
NO_WAIT_FOR_A_TICK = Mutant(
    "reads do not wait for a tick that is overdue",
    "hosts/replica/reads/reader.py",
    "if self._keyspace.overdue:",
    "if False:",
    SCENES + "test_a_key_is_not_served_after_an_outage_that_just_outlasted_it",
)
RENEWAL_MISSED = Mutant(
    "a tick trusts the index, and misses a renewal",
    DEADLINES,
    "if deadline is not None and deadline < self.time and key in doomed:",
    "if deadline is not None and key in doomed:",
)

KEYSPACE = [
    Mutant(
        "a tick deletes a key that it does not name",
        DEADLINES,
        " and key in doomed:",
        ":",
        "hosts/requests/test_ticks.py::test_a_tick_deletes_only_the_keys_that_it_names",
    ),
    RENEWAL_MISSED,
    HALF_A_TRANSACTION,
    BLIND_WATCH,
    FASTEST_CLOCK,
    NO_WAIT_FOR_A_TICK,
    Mutant(
        "a snapshot leaves out the watched keys",
        SPACE,
        "self.watches.restore(dict(versions))",
        "self.watches.restore({})",
    ),
    Mutant(
        "expiry leaves a watched key's version",
        SPACE,
        "self.watches.touch(database, keys)",
        "pass",
    ),
    Mutant(
        "a snapshot leaves out the deadlines that are not yet indexed",
        DEADLINES,
        "for database, key, deadline in notes}",
        "for database, key, deadline in notes[:0]}",
        SCENES + "test_a_deadline_survives_a_rejoin_by_snapshot_and_a_change_of_leader",
    ),
    Mutant(
        "only the first of a run of SETs takes effect",
        SPACE,
        "pairs += command.arguments[1:]",
        "pairs += command.arguments[1:3] * len(command.keys)",
    ),
    Mutant(
        "an undo drops the deadline",
        "hosts/replica/apply/speculation.py",
        "key, deadline, dump,",
        'key, b"0", dump,',
        SCENES + "test_an_undo_brings_back_the_deadline",
        only=("nopaxos",),
    ),
]
