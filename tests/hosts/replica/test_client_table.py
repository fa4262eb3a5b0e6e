from harmonia.hosts.replica.apply import client_table
from harmonia.hosts.replica.apply.client_table import RETENTION, SHARDS, ClientTable, Verdict


def sweep(table, stable):
    for _ in range(SHARDS):
        table.sweep(stable)


def records(table):
    return {session: record for shard in table.shards for session, record in shard.items()}


def test_a_retry_gets_the_first_result():
    table = ClientTable()
    assert table.judge(session=7, request=1, since=1, index=2) is Verdict.NEW
    table.remember(7, 1, 2, b":1\r\n")
    assert table.judge(7, 1, 1, 3) is Verdict.REPEAT
    assert table.result(7, 1) == b":1\r\n"
    assert table.judge(7, 2, 2, 4) is Verdict.NEW
    assert table.judge(7, 1, 1, 5) is Verdict.SUPERSEDED


def test_a_write_with_no_index_or_a_future_one_never_runs():
    assert ClientTable().judge(7, 1, 0, 5) is Verdict.EXPIRED
    assert ClientTable().judge(7, 1, 5, 5) is Verdict.EXPIRED


def test_replicas_decide_alike_whether_or_not_they_have_swept():
    for index in range(RETENTION, RETENTION + 5):
        swept, unswept = ClientTable(), ClientTable()
        for table in (swept, unswept):
            table.judge(7, 1, 1, 2)
        sweep(swept, index - 1)
        verdict = swept.judge(7, 1, 1, index)
        assert verdict is unswept.judge(7, 1, 1, index)
        assert verdict is not Verdict.NEW
    assert records(swept) == {}


def test_large_results_are_bounded_and_the_newest_stay(monkeypatch):
    monkeypatch.setattr(client_table, "MAX_RESULT_BYTES", 1000)
    table = ClientTable()
    for session in range(1, 101):
        table.judge(session, 1, 1, session + 1)
        table.remember(session, 1, session + 1, bytes(100))
        assert sum(len(record[2] or b"") for record in records(table).values()) <= 1000
    assert table.result(100, 1) == bytes(100)
    assert table.result(1, 1) is None
    assert table.judge(1, 1, 1, 200) is Verdict.REPEAT


def test_a_busy_session_does_not_hold_up_the_sweep():
    table = ClientTable()
    table.judge(1, 1, 1, 2)
    table.judge(1 + SHARDS, 1, 1, 3)
    table.judge(1, 2, 1, 10)
    sweep(table, RETENTION + 5)
    assert list(records(table)) == [1]


def test_a_huge_result_answers_a_retry_but_stays_out_of_snapshots():
    table, result = ClientTable(), bytes(client_table.MAX_SAVED_RESULT + 1)
    table.remember(1, 1, 10, result)
    assert (table.result(1, 1), table.record(1)) == (result, (1, 10, None))
    table.remember(2, 1, 11, bytes(client_table.MAX_RESULT_BYTES))
    assert table.result(1, 1) is None
