"""p4runtime-shell as a client that can only read. It takes that program's arguments."""

import secrets
from typing import Any

from p4runtime_sh import p4runtime, shell


class _Reader(p4runtime.P4RuntimeClient):  # type: ignore[misc]
    def handshake(self) -> None:
        """It never bids. Even the lowest bid wins on BMv2 while no controller is connected."""
        self.election_id = (0, secrets.randbits(62) + 1)


def main() -> None:
    start = shell.start_ipython

    def start_without_jedi(config: Any, **options: Any) -> None:
        # The jedi that the shell pins knows no Python after 3.10.
        config.Completer.use_jedi = False
        start(config=config, **options)

    shell.P4RuntimeClient, shell.start_ipython = _Reader, start_without_jedi
    shell.main()


if __name__ == "__main__":
    main()
