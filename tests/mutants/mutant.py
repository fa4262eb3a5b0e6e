"""A deliberate fault in one function. It is made in memory, and never written to disk."""

import ast
import contextlib
import functools
import importlib
import inspect
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from harmonia.cluster import PROTOCOLS, QUORUM_PROTOCOLS

ROOT = Path(__file__).resolve().parents[2]
MANAGED_PROTOCOLS = tuple(each for each in PROTOCOLS if each not in QUORUM_PROTOCOLS)
_RUN_BY = {
    "hosts/protocols/chain.py": ("chain", "craq"),
    "hosts/protocols/craq.py": ("craq",),
    "hosts/protocols/primary_backup.py": ("pb",),
    "hosts/protocols/managed.py": MANAGED_PROTOCOLS,
    "hosts/protocols/quorum.py": QUORUM_PROTOCOLS,
    "hosts/protocols/viewstamped.py": ("vr",),
    "hosts/protocols/nopaxos.py": ("nopaxos",),
    "controlplane/groups/managed.py": MANAGED_PROTOCOLS,
    "controlplane/groups/quorum.py": QUORUM_PROTOCOLS,
}


class Stale(Exception):
    """The source has changed under a mutant."""


class Mutant(NamedTuple):
    name: str
    path: str
    old: str
    new: str
    test: str | None = None
    """A test that fails under it, as pytest names it from `tests/`."""
    only: tuple[str, ...] = ()
    """The protocols in which it can do harm, if its file does not tell."""

    applications: str | None = None
    """Those that it needs, if any. Only the seeds that run them are tried."""

    @property
    def protocols(self):
        return self.only or _RUN_BY.get(self.path, PROTOCOLS)

    @contextlib.contextmanager
    def applied(self):
        """Swap the function's code, so that whoever has imported it runs the fault."""
        path = ROOT / self.path
        source = path.read_text() if path.exists() else ""
        if (count := source.count(self.old)) != 1:
            raise Stale(
                f"{self.name}: {self.path} has {self.old!r} {count} times, not once."
                " Make the same slip in today's code, in tests/mutants/catalog.py"
            )
        names = _enclosing(ast.parse(source), source[: source.index(self.old)].count("\n") + 1)
        module = importlib.import_module("harmonia." + self.path[: -len(".py")].replace("/", "."))
        found = functools.reduce(inspect.getattr_static, names, module)
        function = getattr(found, "fget", None) or inspect.unwrap(found)
        if not inspect.isfunction(function):
            raise Stale(f"{self.name}: {self.old!r} is not within a function of {self.path}")
        mutated = compile(source.replace(self.old, self.new), path, "exec")
        true, function.__code__ = function.__code__, functools.reduce(_inner, names, mutated)
        try:
            yield function
        finally:
            function.__code__ = true


def _enclosing(node, line):
    """The names of the classes and of the outermost function around a line."""
    for child in node.body:
        if child.lineno <= line <= child.end_lineno:
            if isinstance(child, ast.ClassDef):
                return [child.name, *_enclosing(child, line)]
            if isinstance(child, ast.FunctionDef):
                return [child.name]
    return []


def _inner(code, name):
    return next(c for c in code.co_consts if isinstance(c, CodeType) and c.co_name == name)
