"""Background work that stops together."""

import threading
from collections.abc import Callable


class Threads:
    """Each one's work must return soon after `stopping` is set."""

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self._started: list[threading.Thread] = []

    def start(self, work: Callable[..., None], *arguments: object) -> None:
        thread = threading.Thread(target=work, args=arguments, daemon=True)
        thread.start()
        self._started.append(thread)

    def stop(self) -> None:
        self.stopping.set()
        for thread in self._started:
            thread.join()
