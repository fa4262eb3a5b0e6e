"""What happened to a cluster, as it shows in one look after another. It does no I/O."""

from collections import Counter, deque
from collections.abc import Iterator, Mapping
from typing import Any, Final, NamedTuple

from harmonia.controlplane.groups.health import Health

MAX_SAMPLES: Final = 4000
"""Beyond this the older half is thinned out. Samples hold totals, so no request is lost."""
MAX_EVENTS: Final = 2000

Json = dict[str, Any]


class Event(NamedTuple):
    at: float
    kind: str
    """One of "fault", "repair", "epoch", "view", "fast" and "controller"."""
    text: str


class Sample(NamedTuple):
    at: float
    reads: dict[str, int]
    """Commands that each replica has served since the first look."""
    writes: int
    in_flight: int


class Timeline:
    def __init__(self) -> None:
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.samples: list[Sample] = []
        self.overview: Json | None = None
        """The last that the controller gave."""
        self.problem = ""
        """Why it gives none now."""
        self.ended: Mapping[str, str] = {}
        self._counts: dict[tuple[str, str], int] = {}
        self._reads: Counter[str] = Counter()
        self._writes = 0

    def note(self, at: float, kind: str, text: str) -> None:
        self.events.append(Event(at, kind, text))

    def see_ended(self, at: float, ended: Mapping[str, str]) -> None:
        """`ended` has the cause for each part of a testbed that does not run."""
        for part in sorted(ended.keys() - self.ended.keys()):
            self.note(at, "fault", f"{part} {ended[part]}")
        for part in sorted(self.ended.keys() - ended.keys()):
            self.note(at, "repair", f"{part} was started")
        self.ended = ended

    def see_silence(self, at: float, problem: str) -> None:
        if not self.problem:
            self.note(at, "controller", problem)
        self.problem = problem

    def see(self, at: float, overview: Json) -> None:
        if self.problem:
            self.note(at, "controller", "the controller answers")
        if self.overview is not None:
            for kind, text in _changes(self.overview, overview):
                self.note(at, kind, text)
        self.overview, self.problem = overview, ""
        self._sample(at, overview["groups"])

    def _sample(self, at: float, groups: list[Json]) -> None:
        for replicas in (group["replicas"] for group in groups):
            self._reads.update({r["name"]: self._growth(r, "read_commands") for r in replicas})
            # Every replica runs every write, but they report at different moments.
            writer = [r["leads"] * self._growth(r, "write_commands") for r in replicas]
            self._writes += sum(writer)
        in_flight = sum(group["dirty_set"]["in_flight"] for group in groups)
        self.samples.append(Sample(at, +self._reads, self._writes, in_flight))
        if len(self.samples) > MAX_SAMPLES:
            del self.samples[1 : MAX_SAMPLES // 2 : 2]

    def _growth(self, replica: Json, counter: str) -> int:
        """A silent replica shows 0, and a restarted one counts from there."""
        key, count = (replica["name"], counter), int(replica[counter])
        before = self._counts.setdefault(key, count)
        if count:
            self._counts[key] = count
        return count - before if count >= before else count


def _changes(before: Json, after: Json) -> Iterator[tuple[str, str]]:
    was_up = {switch["name"]: switch["up"] for switch in before["switches"]}
    for name, up in ((switch["name"], switch["up"]) for switch in after["switches"]):
        if up != was_up.get(name):
            yield "controller", f"the controller {'reaches' if up else 'has lost'} {name}"
    for old, new in zip(before["groups"], after["groups"], strict=False):
        subject = f"group {new['group']}: " if len(after["groups"]) > 1 else ""
        yield from ((kind, subject + text) for kind, text in _group_changes(old, new))


def _group_changes(old: Json, new: Json) -> Iterator[tuple[str, str]]:
    def changed(key: str) -> bool:
        return bool(old[key] != new[key])

    action, earlier = (group["last_action"] or {} for group in (new, old))
    if action and action["text"] != earlier.get("text"):
        yield "controller", f"the controller {action['text']}"
    if changed("state") and new["state"] in (Health.UNAVAILABLE, Health.LOST):
        yield "fault", f"{new['state']}: {new['detail']}"
    if old["fast_path"] and not new["fast_path"]:
        yield "fast", "the fast path closed"
    if changed("epoch"):
        yield "epoch", f"epoch {new['epoch']} began on {new['switch']}"
    if changed("view"):
        yield "view", f"view {new['view']} began"
    # A new epoch always closes it, though perhaps for less than the time between two looks.
    if new["fast_path"] and (changed("fast_path") or changed("epoch")):
        yield "fast", "the fast path opened"
