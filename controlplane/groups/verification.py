"""Comparing the digests that a group's replicas took of their data at one log index."""

from typing import Any

from harmonia.controlplane.groups.group import GroupControl
from harmonia.controlplane.groups.health import Health


def poll(group: GroupControl, number: int, now: float) -> dict[str, Any]:
    """How verification `number` stands. Its `result` is None until it is complete."""
    live, names = group.detector.live(now), group.state.replicas
    serving = group.status.readers if group.status.health is Health.SERVING else ()
    digests = {
        names[i]: live[i].store.digest[1:]
        for i in sorted(serving)
        if i in live and live[i].store.digest[0] == number
    }
    missing = [i for i in serving if names[i] not in digests]
    torn = len({index for index, _, _ in digests.values()}) > 1
    if not serving:
        waiting = f"it is {group.status.health}: {group.status.detail}"
    elif missing:
        waiting = f"no digest has come from {', '.join(names[i] for i in missing)}"
    else:
        waiting = "its replicas took their digests at different log indices" * torn
    return {
        "result": None if waiting else compare(digests),
        "waiting": waiting,
        "torn": torn,
        "working": any(live[i].store.slow for i in missing if i in live),
    }


def compare(digests: dict[str, tuple[int, int, bytes]]) -> dict[str, Any]:
    """From each replica's (log index, keys, digest). With no majority, all count as differing."""
    camps: dict[tuple[int, bytes], list[str]] = {}
    for name, (_, keys, digest) in digests.items():
        camps.setdefault((keys, digest), []).append(name)
    ranked = sorted(camps.items(), key=lambda camp: -len(camp[1]))
    majority = ranked[0][1] if 2 * len(ranked[0][1]) > len(digests) else []
    return {
        "index": next(iter(digests.values()))[0],
        "agree": len(camps) == 1,
        "differing": [name for name in digests if name not in majority],
        "camps": [
            {"replicas": names, "keys": keys, "digest": digest.hex()}
            for (keys, digest), names in ranked
        ],
    }
