"""They tell the test what they hear through the controller's log."""

import logging
import os
import re

from harmonia.controlplane.application import Application
from harmonia.errors import InputError

NOTE = bytes(11) + b"\x05\x88\xb5" + b"\x80" + bytes(7) + b"\x01" + b"payload".ljust(50)


class Echo(Application):
    def on_ready(self, switch):
        self.switches.add_entry("reasons", {"tag": (0x120, 0xFF0)}, "because", {"reason": 9}, 5)
        try:
            self.switches.add_entry("groups", {"group": 0}, "NoAction")
        except InputError as error:
            logging.info("ready %s: %s", switch, error)

    def on_epoch(self, group, epoch, switch):
        logging.info("group %d is in epoch %d on %s", group, epoch, switch)

    def on_tick(self):
        for switch in "s1", "s2":
            self.switches.send_packet(switch, NOTE, {"tag": 0x123})

    def on_digest(self, switch, name, fields):
        logging.info("digest %s %s %s", switch, name, fields)

    def on_packet(self, switch, frame, header):
        logging.info("packet %s %s %s", switch, frame == NOTE, header)


class Nuisance(Application):
    """It raises, and then ends its process. In its next life it never gives up the interpreter."""

    def on_ready(self, switch):
        raise RuntimeError("a nuisance")

    def on_packet(self, switch, frame, header):
        mark = os.path.join(os.environ["HARMONIA_RUN_DIR"], "controller", "nuisance")
        if not os.path.exists(mark):
            os.mkdir(mark)
            os._exit(3)
        logging.info("stuck in process %d", os.getpid())
        re.fullmatch("(a+)+", "a" * 64 + "b")
