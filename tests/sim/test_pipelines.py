"""The simulator finds the harm when a pipeline loses its order, or runs twice."""

import math

import pytest

from harmonia.hosts.client import pipelines, steps
from harmonia.hosts.client.calls import Calls, Reply
from harmonia.lab.sim.run import simulate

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


def a_batch_of_many_keys_is_not_wide(patch):
    request = pipelines._request
    patch.setattr(pipelines, "_request", lambda sent: request(sent)._replace(form=0))
    patch.setattr("harmonia.hosts.replica.requests.parser.Parser.check", lambda *_: None)


@pytest.mark.parametrize(
    ("breakage", "finding"),
    [
        (commands_go_out_side_by_side, "order: "),
        (a_retried_batch_is_a_new_request, "history: "),
        (a_batch_of_many_keys_is_not_wide, "history: "),
    ],
)
def test_breaking_a_pipeline_is_caught(breakage, finding):
    def run(seed):
        return simulate("vr", seed, faults=["weather"], pipelines=True)

    with pytest.MonkeyPatch.context() as patch:
        breakage(patch)
        results = map(run, range(300))
        caught = next((r for r in results if (r.problem or "").startswith(finding)), None)
    assert caught is not None
    assert run(caught.seed).problem is None
