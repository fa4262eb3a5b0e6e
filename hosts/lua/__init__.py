"""Runs Redis's Lua scripts in the agent, alike on every replica. See docs/scripts.md."""

from harmonia.hosts.lua.compiler import Script
from harmonia.hosts.lua.job import Call, prepare, run

__all__ = ["Call", "Script", "prepare", "run"]
