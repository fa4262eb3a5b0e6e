"""Reading a switch's dirty set. P4Runtime cannot read BMv2's registers, so probes do it."""

import contextlib
import itertools
import select
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Final

from harmonia import netns, wire
from harmonia.cluster import Cluster
from harmonia.errors import HarmoniaError
from harmonia.wire import REQUEST_PORT, Form, Op, Status, codec

_WINDOW: Final = 16
"""Probes in flight. BMv2 drops what does not fit its queues."""
_PATIENCE: Final = 0.25
_TRIES: Final = 4
_HALF: Final = 1 << 32

_Fields = dict[str, int]
Json = dict[str, Any]


class _Prober:
    """Asks one switch about one group."""

    def __init__(self, sock: socket.socket, group: int, groups: int) -> None:
        self._socket = sock
        self._common = {"op": Op.PROBE, "group": group, "groups": groups}
        self._numbers = itertools.count(1)

    def ask(self, **question: int) -> _Fields:
        return self.ask_all([question])[0]

    def ask_all(self, questions: Iterable[_Fields]) -> list[_Fields]:
        probes = {
            number: codec.encode(b"", **self._common, **question, request=number)
            for question, number in zip(questions, self._numbers, strict=False)
        }
        answers: dict[int, _Fields] = {}
        for _ in range(_TRIES):
            with contextlib.suppress(OSError):
                for number in probes.keys() - answers.keys():
                    self._socket.send(probes[number])
                while len(answers) < len(probes) and self._is_readable():
                    answer = codec.decode(self._socket.recv(2048).ljust(codec.HEADER_SIZE))
                    if answer["request"] in probes:
                        answers[answer["request"]] = answer
            if len(answers) == len(probes):
                return [answers[number] for number in probes]
        raise HarmoniaError("the switch does not answer; it takes probes from replicas only")

    def _is_readable(self) -> bool:
        return bool(select.select([self._socket], [], [], _PATIENCE)[0])


def inspect(cluster: Cluster, group: int, key: bytes | None, namespace: Path | None) -> Json:
    """What `harmonia dirty-set --json` prints. With a key, `slots` are that key's alone."""
    with contextlib.ExitStack() as stack:
        switch, prober = _serving_switch(cluster, group, namespace, stack)
        object_id = wire.object_id(key or b"")
        own = _slots_of(prober, object_id, cluster.stages)
        if not own:
            raise HarmoniaError(
                f"{switch} shows no dirty set for group {group}: Harmonia is off, the protocol does"
                " its own conflict detection, or an edited program leaves out inspection.p4.j2"
            )
        first = own[0]
        wide = first["session"] // _HALF
        found = own if key is not None else _scan(prober, first)
    slots = [_slot(answer, cluster.dirty_set == "table") for answer in found]
    result = {
        "group": group,
        "switch": switch,
        "dirty_set": cluster.dirty_set,
        **{name: first[name] for name in ("epoch", "lap", "seq")},
        "last_committed": first["order"],
        "wide_seq": wide if wide > first["order"] else None,
        "size": len(own) * (first["index"] // _HALF),
        "slots": slots,
    }
    return result if key is None else result | {"object_id": object_id} | _why(result, object_id)


def _serving_switch(
    cluster: Cluster, group: int, namespace: Path | None, stack: contextlib.ExitStack
) -> tuple[str, _Prober]:
    """The one with the newest epoch, so that no controller is needed."""
    answered, problem = [], None
    for switch, service in zip(cluster.schedulers, cluster.services, strict=True):
        sock = stack.enter_context(netns.open_socket(namespace, socket.SOCK_DGRAM))
        prober = _Prober(sock, group, len(cluster.groups))
        try:
            sock.connect((service, REQUEST_PORT))
            answered.append((prober.ask()["epoch"], switch.name, prober))
        except (HarmoniaError, OSError) as error:
            problem = f"{switch.name}: {error}"
    if not any(epoch for epoch, _, _ in answered):
        raise HarmoniaError(problem or f"no switch serves group {group}")
    return max(answered, key=lambda each: each[0])[1:]


def _slots_of(prober: _Prober, object_id: int, stages: int) -> list[_Fields]:
    ask = {"form": Form.SLOT | Form.KEY, "object_id": object_id}
    answers = prober.ask_all(ask | {"replica": stage} for stage in range(stages))
    return [each for each in answers if each["status"] == Status.VALUE]


def _scan(prober: _Prober, first: _Fields) -> list[_Fields]:
    if first["seq"] == first["order"]:
        return []
    slots = range(first["index"] // _HALF)
    windows = (slots[start : start + _WINDOW] for start in slots[::_WINDOW])
    return [answer for window in windows for answer in _in_use(prober, window)]


def _in_use(prober: _Prober, slots: range) -> Iterator[_Fields]:
    places = [(slot, 0) for slot in slots]
    while places:
        answers = prober.ask_all({"form": Form.SLOT, "index": n, "replica": s} for n, s in places)
        used = [each for each in answers if each["status"] == Status.VALUE]
        yield from used
        places = [(each["index"] % _HALF, each["replica"] + 1) for each in used]


def _slot(answer: _Fields, has_id: bool) -> Json:
    seq = answer["session"] % _HALF
    return {
        "stage": answer["replica"],
        "slot": answer["index"] % _HALF,
        "seq": seq,
        "object_id": answer["object_id"] if has_id else None,
        "in_use": answer["order"] < seq <= answer["seq"],
    }


def _why(found: Json, object_id: int) -> Json:
    holds = [s["in_use"] and s["object_id"] in (None, object_id) for s in found["slots"]]
    seqs = [slot["seq"] for slot, held in zip(found["slots"], holds, strict=True) if held]
    if found["last_committed"] == 0:
        why = "the fast path is closed, as no write of this epoch and lap has completed"
    elif seqs and found["dirty_set"] == "table":
        why = f"write {seqs[0]:,} to its object ID has not completed"
    elif all(holds):
        why = f"its writes or others' hold all its slots, until {min(seqs):,} completes"
    elif found["wide_seq"]:
        why = f"the wide write {found['wide_seq']:,} has not completed, and may touch any key"
    else:
        return {"dirty": False, "why": "no write to it is in flight"}
    return {"dirty": True, "why": why}
