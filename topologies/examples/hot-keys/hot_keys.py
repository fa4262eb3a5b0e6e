"""Keeps the hot objects in the table `hot`. Run as a script, it prints the names of their keys."""

import json
import logging
import subprocess
import sys
import time

from harmonia.controlplane.application import Application, Switches

COOL_SECONDS = 10.0
"""An object that has not been reported for so long is hot no more."""
MOST = 256
"""The size of the table."""
TOS = 0x20


class HotKeys(Application):
    def __init__(self, switches: Switches) -> None:
        super().__init__(switches)
        self._reported: dict[object, float] = {}

    def on_digest(self, switch: str, name: str, fields: dict[str, int]) -> None:
        object_id = fields["object_id"]
        if object_id not in self._reported:
            if len(self.switches.entries("hot")) >= MOST:
                return
            self.switches.add_entry("hot", {"object_id": object_id}, "mark", {"tos": TOS})
            logging.info("object ID %#010x is hot on %s", object_id, switch)
        self._reported[object_id] = time.monotonic()

    def on_epoch(self, group: int, epoch: int, switch: str) -> None:
        """After a failover the sketch is empty, so each object gets its full time again."""
        self._reported = dict.fromkeys(self._reported, time.monotonic())

    def on_tick(self) -> None:
        """It goes by the table, which may hold entries from before this process began."""
        now, reported = time.monotonic(), dict[object, float]()
        for entry in self.switches.entries("hot"):
            object_id = entry.match["object_id"]
            if now - (last := self._reported.get(object_id, now)) < COOL_SECONDS:
                reported[object_id] = last
            else:
                self.switches.delete_entry("hot", entry.match)
        self._reported = reported


def print_names() -> None:
    """A switch knows keys only by their IDs, so this scans the testbed's keys for those."""
    from harmonia.hosts import Client
    from harmonia.wire import object_id

    command = [sys.executable, "-P", "-m", "harmonia.cli", "table", "list", "hot", "--json"]
    listed = subprocess.run(command, stdout=subprocess.PIPE)
    if listed.returncode:
        sys.exit(listed.returncode)
    hot = {entry["match"]["object_id"] for entry in json.loads(listed.stdout)}
    names, cursor = dict.fromkeys(hot, "(no key has it)"), b"0"
    with Client() as client:
        while hot:
            cursor, keys = client.execute("SCAN", cursor, "COUNT", 1000)
            names |= {each: repr(key)[1:] for key in keys if (each := object_id(key)) in hot}
            if cursor == b"0":
                break
    for each, name in sorted(names.items()):
        print(f"{each:#010x}  {name}")


if __name__ == "__main__":
    print_names()
