"""Changes of view that must meet two or three faults at once before a slip does harm."""

from harmonia.errors import Unavailable
from harmonia.hosts.protocols.feed import Ack, Append
from harmonia.hosts.protocols.managed import Reconcile
from tests.sim.scene import Scene


def leads(node):
    return lambda: node.replica.protocol.leads


def test_a_new_vr_leader_reads_nothing_until_its_log_has_committed():
    scene = Scene("vr", harmonia=False)
    a, b, c = scene.replicas
    scene.call("set", "x", "old")
    scene.settle()

    # a commits a write, and dies before the others learn that it has.
    scene.hide_commits(b, c)
    assert scene.call("set", "x", "new") == b"OK"
    a.crash()

    # b leads and holds a lease, but hears no ack.
    scene.deafen(b, Ack)
    scene.until(lambda: leads(b)() and b.replica.host.leased)
    assert isinstance(scene.call("get", "x"), Unavailable)
    scene.heal()
    assert scene.call("get", "x") == b"new"


def test_a_later_views_log_wins_over_a_longer_one():
    scene = Scene("vr")
    a, b, c = scene.replicas
    scene.call("set", "x", "old")
    scene.settle()

    # a is cut off, and logs each retry of a write.
    scene.split([b, c])
    scene.give_up_on("set", "y", "doomed", after=0.3)

    # b commits a write in view 1, and dies before c learns that it has.
    scene.until(leads(b))
    scene.hide_commits(c)
    assert scene.call("set", "x", "precious") == b"OK"
    assert a.replica.host.log.last > c.replica.host.log.last
    b.crash()

    scene.heal()
    scene.until(leads(c))
    assert scene.call("get", "x") == b"precious"


def test_a_replica_does_not_recover_on_a_deposed_leaders_word():
    scene = Scene("vr")
    a, b, c = scene.replicas
    scene.split([b, c])
    scene.until(leads(b))
    assert scene.call("set", "x", "precious") == b"OK"

    # With c back in view 0, a would have a majority that knows nothing of x.
    scene.split([a, c])
    scene.restart(c)
    scene.run(2)
    assert not a.replica.host.leased
    scene.heal()
    scene.settle()
    assert scene.call("get", "x") == b"precious"


def test_an_agreed_no_op_wins_over_the_request_that_it_replaced():
    scene = Scene("nopaxos")
    a, b, c = scene.replicas
    scene.call("set", "x", "<")
    scene.settle()

    # Only b and c get one append. a agrees with b on a no-op in its place, and answers the next.
    scene.deafen(c, Append)
    scene.hide_commits(b)
    scene.network.cuts = {("s1", a.name)}
    scene.give_up_on("append", "x", "skipped", after=0.005)
    scene.network.cuts = set()
    assert scene.call("append", "x", ">") == 2
    a.crash()

    scene.heal()
    scene.until(leads(b))
    assert scene.call("get", "x") == b"<>"


def test_a_normal_read_that_reaches_the_head_does_not_see_its_uncommitted_write():
    """So it goes when a tail has gained a successor, and the switch has not yet been told."""
    scene = Scene("chain", harmonia=False)
    head, middle, tail = scene.replicas
    scene.call("set", "x", "old")
    scene.deafen(middle, Append)
    scene.give_up_on("set", "x", "new", after=0.01)
    scene.run(scene.timing.beat)
    assert head.store.data == {b"x": b"new"}
    tail.replica.on_packets = lambda *arrival: head.deliver(head.replica.on_packets, *arrival)
    assert isinstance(scene.call("get", "x"), Unavailable)


def test_silent_copies_are_not_given_up_for_a_joiner_that_has_not_begun_the_view():
    scene = Scene("chain")
    *copies, joiner = scene.replicas
    scene.call("set", "x", "precious")
    scene.deafen(joiner, Reconcile)
    scene.restart(joiner)
    scene.until(lambda: not scene.controller.stored.groups[0].members[-1].synced)
    for node in copies:
        node.paused = True
    scene.run(1)
    assert scene.status["state"] == "unavailable"
    for node in copies:
        node.resume()
    scene.heal()
    scene.settle()
    assert scene.call("get", "x") == b"precious"
