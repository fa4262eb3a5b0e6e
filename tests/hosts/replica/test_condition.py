import pytest

from harmonia.hosts.replica.condition import Condition, assess

WELL = {
    "hung": False,
    "loading": False,
    "overloaded": False,
    "fenced": True,
    "slow": False,
    "peer_is_slow": False,
}
CASES = [
    ({}, Condition.SERVING),
    ({"peer_is_slow": True}, Condition.DELAYED),
    ({"slow": True, "peer_is_slow": True}, Condition.SLOW),
    ({"fenced": False, "peer_is_slow": True}, Condition.FENCING),
    ({"fenced": False, "slow": True}, Condition.BLOCKED),
    ({"overloaded": True}, Condition.BLOCKED),
    ({"loading": True, "overloaded": True, "slow": True}, Condition.LOADING),
    ({"hung": True, "loading": True}, Condition.HUNG),
]


@pytest.mark.parametrize(("facts", "condition"), CASES)
def test_the_worst_fact_decides(facts, condition):
    assert assess(**WELL | facts) is condition


@pytest.mark.parametrize("facts", [facts for facts, _ in CASES])
def test_an_older_promise_freezes_a_replica_whatever_else_holds(facts):
    assert assess(**WELL | facts | {"fenced": False}).frozen
