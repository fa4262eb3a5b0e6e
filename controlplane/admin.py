"""An operator's requests to the running controller."""

import contextlib
import errno
import json
import secrets
import select
import time
import zlib
from collections.abc import Callable
from typing import Any, Final, NamedTuple

from harmonia import __version__, cluster_file
from harmonia.cluster import Cluster, Endpoint, endpoint_text
from harmonia.control.channel import ControlSocket
from harmonia.controlplane.groups.health import Cause, Health, Role
from harmonia.errors import HarmoniaError, InputError
from harmonia.messages import message

ANSWER_SECONDS: Final = 5.0
SETTLE_SECONDS: Final = 15.0
STANDBY: Final = 3
"""The status of a reply from a controller that does not lead."""
NOT_YET: Final = 4
"""That of a reply from one that has only just begun to. It has done nothing."""
_RESEND: Final = 0.5
_POLL: Final = 0.02
_VERIFY_POLL: Final = 0.1
_VERIFY_PATIENCE: Final = 2.0
"""Seconds for a verification to begin. Each new attempt gets twice as long."""

_Fault = Callable[[dict[str, Any]], str | None]
"""What is wrong with a group of the status, if anything."""


@message
class AdminRequest(NamedTuple):
    """Carried out once, however often it arrives."""

    number: int
    command: str
    arguments: tuple[Any, ...]


@message
class AdminReply(NamedTuple):
    number: int
    status: int
    """As the command line's exit status."""
    body: bytes
    """Compressed JSON: the result, or the error's text."""

    @classmethod
    def of(cls, request: AdminRequest, status: int, result: object) -> "AdminReply":
        return cls(request.number, status, zlib.compress(json.dumps(result).encode()))


def status(cluster: Cluster) -> dict[str, Any]:
    result: dict[str, Any] = _ask(cluster, "status")
    return result


def failover(cluster: Cluster, to: str | None = None, group: int | None = None) -> None:
    """Move a group, or all, to another switch, and wait until the replicas have followed."""
    _ask(cluster, "failover", to, group)
    _wait_settled(cluster, group)


def tune(
    cluster: Cluster,
    harmonia: bool | None = None,
    stages: int | None = None,
    slots: int | None = None,
) -> None:
    """Change these settings under a new epoch. They last until the controller restarts."""
    _ask(cluster, "tune", harmonia, stages, slots)
    _wait_settled(cluster)


def remove_replica(cluster: Cluster, name: str) -> bool:
    """Return whether it was in its group."""
    return bool(_ask(cluster, "set_idle", name, True))


def add_replica(cluster: Cluster, name: str) -> bool:
    """Let a spare or removed replica join, once it has copied the data. False for a member."""
    return bool(_ask(cluster, "set_idle", name, False))


def recover(cluster: Cluster, group: int = 0, force: bool = False) -> str:
    """Restart a lost group from the best copy that is left, and return what that means."""
    return str(_ask(cluster, "recover", group, force))


def keep_entry(cluster: Cluster, entry: bytes, wanted: bool) -> None:
    """Have every switch hold a P4Runtime TableEntry of a user's table, or no longer hold it."""
    _ask(cluster, "keep_entry", entry, wanted)


def fingerprint(cluster: Cluster) -> list[int]:
    """What two copies of a cluster file must share, wherever each keeps its files."""
    return [cluster.roster, zlib.crc32(bytes(replica.spare for replica in cluster.replicas))]


def changes(cluster: Cluster) -> list[str]:
    """What `apply` would do with this cluster. InputError if it would refuse."""
    text = cluster_file.dump(cluster_file.ClusterFile(cluster))
    return list(_ask(cluster, "changes", zlib.compress(text.encode())))


def apply(
    cluster: Cluster, timeout: float = 600.0, on_wait: Callable[[str], None] = lambda _: None
) -> None:
    """Bring the running cluster in line with its changed file. `on_wait` hears of each step.

    Every role's copy of the file must already be this one.
    """
    deadline, told = time.monotonic() + timeout, ""
    while waiting := _ask(cluster, "apply", *fingerprint(cluster)):
        if time.monotonic() >= deadline:
            raise HarmoniaError(
                f"after {timeout:g} s, still waiting for {waiting}; apply the file again to go on"
            )
        if waiting != told:
            on_wait(told := waiting)
        time.sleep(_VERIFY_POLL)


def verify(cluster: Cluster, group: int | None = None, timeout: float = 60.0) -> dict[str, Any]:
    """Compare the data of a group's serving replicas, or of each group's, at one log index.

    The result is what `harmonia verify --json` prints. Its `agree` is False if any replica differs.
    """
    deadline = time.monotonic() + timeout
    numbers = range(len(cluster.groups)) if group is None else [group]
    groups = [{"group": number} | _verify(cluster, number, deadline) for number in numbers]
    return {"agree": all(each["agree"] for each in groups), "groups": groups}


def _verify(cluster: Cluster, group: int, deadline: float) -> dict[str, Any]:
    number, since, patience = secrets.randbits(62) + 1, time.monotonic(), _VERIFY_PATIENCE
    while True:
        poll, now = _ask(cluster, "verify", group, number), time.monotonic()
        if poll["result"] is not None:
            return dict(poll["result"])
        if now >= deadline:
            raise HarmoniaError(f"group {group} was not verified in time: {poll['waiting']}")
        if poll["working"]:
            since = now
        if poll["torn"] or now - since >= patience:
            number, since, patience = secrets.randbits(62) + 1, now, 2 * patience
        time.sleep(_VERIFY_POLL)


def wait_serving(cluster: Cluster, timeout: float) -> None:
    """Wait until every group serves from all its replicas, with any fast path open."""
    _wait(cluster, timeout, _shortfall)


def wait_started(cluster: Cluster, timeout: float) -> None:
    """`wait_serving`, and until every switch is programmed. A standby may be the last."""
    _wait(cluster, timeout, _shortfall, every_switch=True)


def _shortfall(group: dict[str, Any]) -> str | None:
    if group["state"] != Health.SERVING:
        return f"is {group['state']}: {group['detail']}"
    for replica in group["replicas"]:
        if replica["role"] not in (Role.SPARE, Role.REMOVED) and (
            replica["role"] == Role.DOWN or not replica["reader"]
        ):
            return f"gets no reads to {replica['name']}, which is {replica['role']}"
    return "has its fast path closed" if group["harmonia"] and not group["fast_path"] else None


def _wait_settled(cluster: Cluster, only: int | None = None) -> None:
    def unsettled(group: dict[str, Any]) -> str | None:
        if only not in (None, group["group"]):
            return None
        # A switch that has just come up is so until the replicas' next probes.
        if group["cause"] == Cause.SWITCH_UNREACHED:
            return f"is {group['state']}: {group['detail']}"
        return f"is still {group['detail']}" if group["state"] == Health.RECONFIGURING else None

    _wait(cluster, SETTLE_SECONDS, unsettled)


def overview(cluster: Cluster) -> dict[str, Any]:
    """`status` without the switches' counters, and so at once."""
    return dict(_ask(cluster, "overview"))


def lack(seen: dict[str, Any], fault: _Fault = _shortfall, every_switch: bool = True) -> str | None:
    """What an overview shows to be missing. By default, what `wait_started` would wait for."""
    problems = [f"group {g['group']} {why}" for g in seen["groups"] if (why := fault(g))]
    if every_switch:
        problems += [f"switch {s['name']} is down" for s in seen["switches"] if not s["up"]]
    return next(iter(problems), None)


def _wait(cluster: Cluster, timeout: float, fault: _Fault, every_switch: bool = False) -> None:
    deadline = time.monotonic() + timeout
    while True:
        try:
            problem = lack(overview(cluster), fault, every_switch)
        except InputError:
            raise
        except HarmoniaError as error:
            problem = str(error)
        if problem is None:
            return
        if time.monotonic() >= deadline:
            raise HarmoniaError(f"after {timeout:g} s, {problem}")
        time.sleep(_POLL)


def _ask(cluster: Cluster, command: str, *arguments: object) -> Any:
    """The request goes to every controller, and the one that leads answers it."""
    request = AdminRequest(secrets.randbits(63), command, arguments)
    deadline, not_yet, standing = time.monotonic() + ANSWER_SECONDS, "", ""
    with contextlib.ExitStack() as stack:
        controls, poll = _connect(cluster, stack), select.poll()
        for control in controls.values():
            poll.register(control.socket, select.POLLIN)
        while time.monotonic() < deadline:
            for endpoint, control in controls.items():
                control.send(request, endpoint)
            resend = time.monotonic() + _RESEND
            while (left := resend - time.monotonic()) > 0 and poll.poll(left * 1000):
                for answer, _ in (each for c in controls.values() for each in c.receive()):
                    if not isinstance(answer, AdminReply) or answer.number != request.number:
                        continue
                    result = json.loads(zlib.decompress(answer.body))
                    if answer.status == 0:
                        return result
                    if answer.status == NOT_YET:
                        not_yet = result
                    elif answer.status == STANDBY:
                        standing = f"no controller answers as the leader. {result}"
                    else:
                        raise (InputError if answer.status == 2 else HarmoniaError)(result)
            refusals = [why for at, control in controls.items() if (why := control.refusal(at))]
            if len(refusals) == len(controls):
                raise HarmoniaError(f"the controller answers, but {refusals[0]}")
    if not_yet or standing:
        raise HarmoniaError(not_yet or standing)
    secret = ", with this secret" * bool(cluster.secret_file)
    raise HarmoniaError(
        f"the controller at {_places(cluster)} does not answer;"
        f" check that it runs, as release {__version__}{secret}"
    )


def _connect(cluster: Cluster, stack: contextlib.ExitStack) -> dict[Endpoint, ControlSocket]:
    controls, problem = {}, f"no controller is running at {_places(cluster)}"
    for index, endpoint in enumerate(cluster.controllers):
        try:
            control = ControlSocket(cluster, None, controller=index)
        except PermissionError as error:
            raise HarmoniaError(f"no permission to use {endpoint}; use sudo") from error
        except OSError as error:
            if error.errno in (errno.ENETUNREACH, errno.EHOSTUNREACH):
                problem = f"this machine has no route to the controller at {_places(cluster)}"
        else:
            controls[endpoint] = stack.enter_context(contextlib.closing(control))
    if not controls:
        raise HarmoniaError(problem)
    return controls


def _places(cluster: Cluster) -> str:
    return " or ".join(map(endpoint_text, cluster.controllers))
