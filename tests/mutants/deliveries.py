"""The mutants of publish and subscribe, of consumer groups, and of eviction."""

import functools

from tests.mutants.mutant import Mutant

HERALD = "hosts/replica/herald.py"
EVENTS = "hosts/keyspace/events.py"
KEYSPACE = "hosts/keyspace/keyspace.py"

_of_deliveries = functools.partial(Mutant, applications="deliveries")
_of_evictions = functools.partial(Mutant, applications="evictions")

SKIPPED_POST = _of_deliveries(
    "news has only the first of a step's messages",
    HERALD,
    "        return found\n",
    "        return found[:1]\n",
)
REPEATED_POST = _of_deliveries(
    "a recipient's cursor stays behind the last message",
    HERALD,
    "recipient.cursor += 1\n            message = events.messages[recipient.cursor]",
    "recipient.cursor += 1\n            message = events.messages[max(recipient.cursor - 1, 1)]",
)
SILENT_CLAIM = _of_deliveries(
    "a group's read acknowledges what it delivers",
    "hosts/keyspace/streams/reads.py",
    'yield from group.deliver(consumer, tallies, b"JUSTID")',
    'yield from group.execution.write(b"XACK", group.key, group.name, entries[0])',
)
OWN_EVICTION = _of_evictions(
    "the leader evicts from its own store",
    "hosts/replica/apply/evictor.py",
    "sent = self._ticker.send(victims, lambda named: request.eviction(named, volatile))",
    'sent = 0 * len((yield from self._store.write([resp.command(b"DEL", k) for _, k in victims])))',
)
OWN_MEMORY = _of_evictions(
    "the leader evicts by its own memory alone",
    "hosts/replica/apply/memory.py",
    "return self.used + self._margin - self.limit",
    "return self.used - self.limit",
    test="sim/test_stores.py::test_a_cache_evicts_until_its_fullest_replica_is_within_the_limit",
)
OLD_LIMIT = _of_evictions(
    "a delayed beat brings back an old limit on memory",
    "hosts/replica/peers/heartbeat.py",
    "if peer not in self._latest or order > self._latest[peer][0]:",
    "if order:",
    test="sim/test_stores.py::test_a_raised_limit_holds_although_an_old_beat_comes_again",
)

DELIVERIES = [
    SKIPPED_POST,
    REPEATED_POST,
    SILENT_CLAIM,
    _of_deliveries(
        "a message leaves before its commit",
        EVENTS,
        "while self.unreleased and self.unreleased[0].upto <= certain:",
        "while self.unreleased:",
        only=("pb", "nopaxos"),
    ),
    _of_deliveries(
        "an undone message keeps its number",
        EVENTS,
        "        self.retract(self._sealed)\n",
        "",
        only=("nopaxos",),
    ),
    _of_deliveries(
        "a recipient resumes at the present",
        HERALD,
        "recipient.cursor = recipient.told.number",
        "recipient.cursor = self._events.released",
    ),
    _of_deliveries(
        "a recipient that may have missed messages goes on",
        "hosts/client/recipient.py",
        "return news.after != self._bookmark",
        "return False",
    ),
    _of_deliveries(
        "an entry's ID comes from the replica's own time",
        "hosts/keyspace/streams/entries.py",
        'b"%d-*" % execution.now',
        'b"%d-*" % max(execution.now, execution.shared.cutoff + 1000)',
    ),
]
EVICTION = [
    OWN_EVICTION,
    OWN_MEMORY,
    OLD_LIMIT,
    _of_evictions(
        "a key whose deadline was lifted is still evicted",
        KEYSPACE,
        "if eviction.volatile:",
        "if False:",
    ),
]
