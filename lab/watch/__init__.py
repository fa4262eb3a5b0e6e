"""A page that shows a cluster at work: served live by `harmonia watch`, or saved after a run."""

from harmonia.lab.watch.watcher import Watcher

__all__ = ["Watcher"]
