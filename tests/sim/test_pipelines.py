"""The simulator finds the harm when a pipeline loses its order, runs twice, or hides a key."""

import math

import pytest

from harmonia.hosts.client import pipelines, steps
from harmonia.hosts.client.calls import Calls, Reply
from harmonia.lab.sim.run import simulate
from harmonia.wire.key_list import pack_list

pytestmark = pytest.mark.slow


def commands_go_out_side_by_side(patch):
    def scatter(batcher, sent):
        replies = {}

        def gather(place, outcome):
            if isinstance(outcome, Reply):
                (replies[place],) = steps.replies_in(outcome.packet, False)
            if len(replies) == len(sent.steps):
                batcher._share_out(sent, [replies[place] for place in sorted(replies)], True)

        for place, step in enumerate(sent.steps):
            request = batcher._packer.alone(step)
            batcher._submit(request, lambda outcome, place=place: gather(place, outcome))

    def flush(batcher, now=None):
        ready, batcher._ready = batcher._ready, []
        for sent in ready:
            sent.lane.open = None
            scatter(batcher, sent)
        return math.inf

    patch.setattr(pipelines.Batcher, "flush", flush)


def a_retried_batch_is_a_new_request(patch):
    send = Calls._send

    def renumbering(calls, call, switch, now):
        if call.attempts and call.request.listed:
            calls._prepare(call, call.since)
        send(calls, call, switch, now)

    patch.setattr(Calls, "_send", renumbering)


def replicas_check_nothing(patch):
    patch.setattr("harmonia.hosts.replica.requests.parser.Parser.check", lambda *_: None)


def a_batch_of_many_keys_is_not_wide(patch):
    request = pipelines.Batcher._request
    patch.setattr(
        pipelines.Batcher, "_request", lambda *a: request(*a)._replace(form=0, listed=b"")
    )
    replicas_check_nothing(patch)


def lists_omit_a_key(patch):
    patch.setattr(steps, "pack_list", lambda ids: pack_list(sorted(ids)[1:]))


def a_list_that_omits_a_key_is_believed(patch):
    lists_omit_a_key(patch)
    replicas_check_nothing(patch)


def reads_outgrow_their_lists(patch):
    """As if lists were short, and the group seemed unwritten although it is not."""
    patch.setattr(pipelines, "UNWRITTEN", 0)
    for module in (pipelines, steps):
        patch.setattr(module, "MAX_LISTED", 1)


def reads_that_outgrow_their_list_keep_it(patch):
    reads_outgrow_their_lists(patch)
    together = steps.Packer.together

    def cut_short(packer, run, lengths, ids, *rest):
        if ids and len(lengths) > 1 and not run[0].command.kind.writes:
            ids = run[0].ids
        return together(packer, run, lengths, ids, *rest)

    patch.setattr(steps.Packer, "together", cut_short)
    replicas_check_nothing(patch)


def run(seed):
    return simulate("vr", seed, faults=["weather"], pipelines=True)


@pytest.mark.parametrize(
    ("breakage", "finding"),
    [
        (commands_go_out_side_by_side, "order: "),
        (a_retried_batch_is_a_new_request, "history: "),
        (a_batch_of_many_keys_is_not_wide, "history: "),
        (a_list_that_omits_a_key_is_believed, "history: "),
        (reads_that_outgrow_their_list_keep_it, "history: "),
    ],
)
def test_breaking_a_pipeline_is_caught(breakage, finding):
    with pytest.MonkeyPatch.context() as patch:
        breakage(patch)
        results = map(run, range(300))
        caught = next((r for r in results if (r.problem or "").startswith(finding)), None)
    assert caught is not None
    assert run(caught.seed).problem is None


def test_reads_that_outgrow_their_list_beside_writes_stay_linearizable(monkeypatch):
    reads_outgrow_their_lists(monkeypatch)
    assert [run(seed).problem for seed in range(10)] == [None] * 10


def test_a_list_that_omits_a_key_is_refused_and_its_commands_travel_alone(monkeypatch, caplog):
    lists_omit_a_key(monkeypatch)
    assert [run(seed).problem for seed in range(6)] == [None] * 6
    assert "a key that is not in its key list" in caplog.text
