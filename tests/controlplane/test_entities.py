"""What the controller reads from a switch that others write to."""

import threading

from google.protobuf import text_format
from p4.config.v1 import p4info_pb2
from p4.v1 import p4runtime_pb2 as pb

from harmonia import cluster_file
from harmonia.codegen.build import build
from harmonia.codegen.program import Program
from harmonia.controlplane.switches import driver as switch_driver
from harmonia.controlplane.switches.entities import Entities
from harmonia.controlplane.switches.tables import Tables


def p4info():
    return text_format.Parse(build(Program()).p4info, p4info_pb2.P4Info())


def test_a_users_own_table_is_not_read():
    info = p4info()
    info.tables.add(preamble={"id": 77, "name": "Ingress.mine"})
    asked = [each.table_entry.table_id for each in Entities(info).queries(None)[:-1]]
    assert sorted(asked) == sorted(table.preamble.id for table in info.tables[:-1])


def test_an_entry_that_names_an_action_profile_is_left_in_a_shared_table():
    info = p4info()
    routes = next(t.preamble.id for t in info.tables if t.preamble.name.endswith("routes"))
    entry = {"table_id": routes, "action": {"action_profile_member_id": 4}}
    held = Entities(info).decode([pb.Entity(table_entry=entry)])
    assert held.foreign == {("Ingress.forwarding.routes", ((0, 0),))}
    assert Entities(info).batches(held, Tables()) == []


def test_no_exception_ends_a_link(monkeypatch, tmp_path):
    tries = threading.Semaphore(0)

    def connect(*arguments):
        tries.release()
        raise KeyError("odd")

    monkeypatch.setattr(switch_driver, "Connection", connect)
    cluster = cluster_file.parse("", tmp_path / "a.toml")
    driver = switch_driver.SwitchDriver(cluster, cluster.switches[0], build(Program()), print)
    driver.start()
    assert all(tries.acquire(timeout=30) for _ in range(3))
    driver.stop()
    driver.join()
    assert driver.trouble == "KeyError('odd')"
