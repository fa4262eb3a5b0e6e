import msgpack
import pytest

from harmonia import __version__
from harmonia.cluster import PROTOCOLS
from harmonia.control import Config, Report, Verify
from harmonia.lab.sim.replica_node import ReplicaNode
from harmonia.lab.sim.run import simulate
from harmonia.messages import Malformed, OtherRelease, pack, unpack


def test_nested_messages_come_back_with_their_types():
    sent = [Report(0, 1, 7), Config(members=((0, 1), (2, 3)))]
    received = unpack(pack(*sent))
    assert received == sent
    assert received[0].store.kept == (0, 0, 0)


@pytest.mark.parametrize("fields", [[1, 2], [], ["1"]])
def test_a_message_of_another_shape_is_refused_with_the_reason(fields):
    with pytest.raises(Malformed, match="Expected") as refusal:
        unpack(msgpack.packb([__version__, [["Verify", fields]]]))
    assert not isinstance(refusal.value, OtherRelease)


@pytest.mark.parametrize(
    ("frame", "release"),
    [
        ([["Verify", [1]]], "0.1.0"),
        ([["Envelope", [0] * 6], ["Hurry", [1]]], "0.1.0"),
        (["9.0.0", [["Verify", [1]]]], "9.0.0"),
        (["9.0.0", {"another": "layout"}], "9.0.0"),
    ],
)
def test_another_release_is_refused_by_name(frame, release):
    with pytest.raises(OtherRelease, match=release) as refusal:
        unpack(msgpack.packb(frame))
    assert refusal.value.release == release


@pytest.mark.parametrize("data", [b"", b"\x90", b"\xc1", pack(Verify(1))[:-1], b"\x91" * 60000])
def test_noise_is_no_release(data):
    with pytest.raises(Malformed) as refusal:
        unpack(data)
    assert not isinstance(refusal.value, OtherRelease)


@pytest.mark.slow
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_what_replicas_say_fits_its_types(protocol, monkeypatch):
    """The simulator passes messages as they are, so it would not notice by itself."""
    kinds, emit = set(), ReplicaNode._emit

    def checked(node, effects):
        said = [message for _, _, message in effects.beats + effects.messages]
        for message in [*said, effects.report or Verify(0)]:
            kinds.add(type(unpack(pack(message))[0]))
        emit(node, effects)

    monkeypatch.setattr(ReplicaNode, "_emit", checked)
    for seed in range(3):
        assert simulate(protocol, seed).problem is None
    assert len(kinds) >= 5
