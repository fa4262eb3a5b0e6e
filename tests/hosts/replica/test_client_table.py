import itertools

from harmonia.hosts.replica.apply import client_table
from harmonia.hosts.replica.apply.client_table import RETENTION, SHARDS, ClientTable, Verdict


def judge(table, session, request, since, index):
    """None if the write is to run."""
    return table.judge([(request, session, since)], [index]).get(index)


def remember(table, session, request, index, result):
    table.remember([(request, session, 1)], [index], [result])


def sweep(table, stable, monkeypatch):
    monkeypatch.setattr(client_table, "_SWEEP_EVERY", 0)
    for _ in range(SHARDS):
        table.sweep(stable)


def records(table):
    return {session: record for shard in table.shards for session, record in shard.items()}


def test_a_retry_gets_the_first_result():
    table = ClientTable()
    assert judge(table, session=7, request=1, since=1, index=2) is None
    remember(table, 7, 1, 2, b":1\r\n")
    assert judge(table, 7, 1, 1, 3) is Verdict.REPEAT
    assert table.result(7, 1) == b":1\r\n"
    assert judge(table, 7, 2, 2, 4) is None
    assert judge(table, 7, 1, 1, 5) is Verdict.SUPERSEDED


def test_writes_get_the_same_verdicts_together_as_one_by_one():
    writes = [(1, 7, 1), (1, 7, 1), (1, 8, 0), (2, 7, 2), (1, 7, 1), (1, 8, 3)]
    together, apart = ClientTable(), ClientTable()
    verdicts = together.judge(writes, range(2, 8))
    assert verdicts == {3: Verdict.REPEAT, 4: Verdict.EXPIRED, 6: Verdict.SUPERSEDED}
    for index, (request, session, since) in enumerate(writes, 2):
        assert judge(apart, session, request, since, index) is verdicts.get(index)
    assert records(together) == records(apart)


def test_a_write_with_no_index_or_a_future_one_never_runs():
    assert judge(ClientTable(), 7, 1, 0, 5) is Verdict.EXPIRED
    assert judge(ClientTable(), 7, 1, 5, 5) is Verdict.EXPIRED


def test_replicas_decide_alike_whether_or_not_they_have_swept(monkeypatch):
    for index in range(RETENTION, RETENTION + 5):
        swept, unswept = ClientTable(), ClientTable()
        for table in (swept, unswept):
            judge(table, 7, 1, 1, 2)
        sweep(swept, index - 1, monkeypatch)
        verdict = judge(swept, 7, 1, 1, index)
        assert verdict is judge(unswept, 7, 1, 1, index)
        assert verdict is not None
    assert records(swept) == {}


def test_the_table_stays_within_its_bound_when_every_write_has_a_new_session():
    table, step, most = ClientTable(), 512, 0
    for first in range(2, 3 * RETENTION // 2, step):
        indexes = range(first, first + step, 16)
        table.judge(zip(itertools.repeat(1), indexes, itertools.repeat(first - 1)), indexes)
        table.sweep(first)
        most = max(most, 16 * sum(map(len, table.shards)))
    assert RETENTION <= most <= 1.25 * RETENTION


def test_large_results_are_bounded_and_the_newest_stay(monkeypatch):
    monkeypatch.setattr(client_table, "MAX_RESULT_BYTES", 1000)
    table = ClientTable()
    for session in range(1, 101):
        judge(table, session, 1, 1, session + 1)
        remember(table, session, 1, session + 1, bytes(100))
        assert sum(len(record[2] or b"") for record in records(table).values()) <= 1000
    assert table.result(100, 1) == bytes(100)
    assert table.result(1, 1) is None
    assert judge(table, 1, 1, 1, 200) is Verdict.REPEAT


def test_a_busy_session_does_not_hold_up_the_sweep(monkeypatch):
    table = ClientTable()
    judge(table, 1, 1, 1, 2)
    judge(table, 1 + SHARDS, 1, 1, 3)
    judge(table, 1, 2, 1, 10)
    sweep(table, RETENTION + 5, monkeypatch)
    assert list(records(table)) == [1]


def test_a_huge_result_answers_a_retry_but_stays_out_of_snapshots():
    table, result = ClientTable(), bytes(client_table.MAX_SAVED_RESULT + 1)
    remember(table, 1, 1, 10, result)
    assert (table.result(1, 1), table.record(1)) == (result, (1, 10, None))
    remember(table, 2, 1, 11, bytes(client_table.MAX_RESULT_BYTES))
    assert table.result(1, 1) is None
