"""The checks of `harmonia doctor`. Those that a testbed cannot do without are in `machine`."""

import importlib.util
import os
import sys

from harmonia.cluster_file import default_run_dir
from harmonia.codegen import upstream
from harmonia.topologies import engines, links, machine
from harmonia.topologies.cgroups import NO_QUOTA_FIX, Hierarchy
from harmonia.topologies.machine import APT, Finding
from harmonia.topologies.rundir import RunDir


def examine() -> list[Finding]:
    return [
        machine.check_root(),
        machine.check_namespaces(),
        machine.check_mininet(),
        _mininet_library(),
        machine.check_redis(),
        _program("clang", "clang", "the eBPF engine", f"run {APT} clang"),
        _ebpf(),
        _quotas(),
        _links(),
        _program("nftables", "nft", "harmonia chaos", f"run {APT} nftables"),
        _program("p4c", "p4c-bm2-ss", "changing the P4", upstream.advice("p4lang-p4c")),
        _program("BMv2", engines.BMV2, "--switch bmv2", upstream.advice("p4lang-bmv2")),
        _leftovers(),
    ]


def _program(name: str, program: str, use: str, fix: str) -> Finding:
    if path := machine.which(program):
        return Finding(name, path, required=False)
    return Finding(name, f"{program} not found; only {use} needs it", fix, required=False)


def _mininet_library() -> Finding:
    name = "Mininet library"
    if all(importlib.util.find_spec(module) for module in ("mininet", "distutils")):
        return Finding(name, f"found by {sys.executable}")
    return Finding(
        name, f"{sys.executable} lacks it or distutils", "pip install mininet setuptools"
    )


def _ebpf() -> Finding:
    if os.geteuid() != 0:
        return Finding("eBPF", "it needs root, so --switch auto is slower", "use sudo", False)
    if obstacle := engines.obstacle("ebpf"):
        fix = "`make setup` installs its tools; until then --switch auto takes a slower engine"
        return Finding("eBPF", obstacle, fix, required=False)
    return Finding("eBPF", "the kernel takes the stock pipeline", required=False)


def _quotas() -> Finding:
    name, hierarchy = "CPU quotas", Hierarchy.find()
    if os.geteuid() != 0:
        return Finding(
            name, "they need root; only --quota and benchmarks use them", "use sudo", False
        )
    obstacle = hierarchy.quota_obstacle() if hierarchy else "no cgroup file system is writable"
    if hierarchy and not obstacle:
        return Finding(name, f"cgroup v{hierarchy.version} at {hierarchy.limits}", required=False)
    fix = hierarchy.quota_fix() if hierarchy else NO_QUOTA_FIX
    return Finding(name, f"{obstacle}; only --quota and benchmarks need them", fix, required=False)


def _links() -> Finding:
    name = "link delay"
    if machine.check_namespaces().fix:
        return Finding(name, "not tried", "it needs network namespaces", required=False)
    way = "by netem" if links.has_qdisc("netem") else "by a relay, as this kernel has no netem"
    return Finding(name, way, required=False)


def _leftovers() -> Finding:
    name, run_dir = "testbed", RunDir(default_run_dir())
    if run_dir.path.exists() and not os.access(run_dir.path, os.R_OK):
        return Finding(name, f"cannot look into {run_dir.path}", "use sudo", required=False)
    supervisors = run_dir.processes("supervisor")
    if any(supervisor.alive() for supervisor in supervisors):
        return Finding(name, f"one is up in {run_dir.path}", required=False)
    if supervisors:
        return Finding(name, f"a killed one is in {run_dir.path}", "run `harmonia down`", False)
    return Finding(name, f"none is up in {run_dir.path}", required=False)
