"""The packet tests as PTF's test cases: `ptf --test-dir tests/packets -t "engine='bmv2'"`.

PTF imports this folder's files in order of name, so this one comes first. The tests bring their own
switch and ports.
"""

import importlib
import inspect
import itertools
import sys
import unittest
from pathlib import Path

import ptf
import pytest

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1]))
if not ptf.config.get("interfaces"):
    ptf.config["platform"] = "dummy"

_fixtures = importlib.import_module("tests.packets.conftest")
_racks = {}


def tearDownModule():
    while _racks:
        _racks.popitem()[1].rig.close()


def _call(function, module, known):
    """Call a test or a fixture, with the fixtures that it names."""
    for name in inspect.signature(function).parameters:
        if name not in known:
            fixture = vars(module).get(name) or vars(_fixtures)[name]
            known[name] = _call(inspect.unwrap(fixture), module, known)
    return function(**{name: known[name] for name in inspect.signature(function).parameters})


def _case(module, function):
    choices = {"dirty_set": _fixtures.DIRTY_SETS}
    choices |= dict(m.args for m in getattr(function, "pytestmark", ()) if m.name == "parametrize")

    def run(self):
        from ptf.testutils import test_param_get

        from harmonia.topologies.engines import choose

        engine = test_param_get("engine") or choose("auto")[0]
        if engine not in choices.get("engine", [engine]):
            self.skipTest(f"not for {engine}")
        for values in itertools.product(*(choices | {"engine": [engine]}).values()):
            known = dict(zip(choices | {"engine": ()}, values, strict=True), racks=_racks)
            try:
                _call(function, module, known)
            except pytest.skip.Exception as reason:
                self.skipTest(str(reason))

    name = function.__name__.removeprefix("test_")
    members = {"runTest": run, "__doc__": name.replace("_", " "), "__module__": __name__}
    return type(name, (unittest.TestCase,), members | {"_groups": [module.__name__.split("_")[-1]]})


for _path in sorted(HERE.glob("test_*.py")):
    _module = importlib.import_module(f"tests.packets.{_path.stem}")
    for _name, _function in vars(_module).items():
        if _name.startswith("test_") and inspect.isfunction(_function):
            globals()[_name.removeprefix("test_")] = _case(_module, _function)
