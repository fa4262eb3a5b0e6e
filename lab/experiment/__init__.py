"""An experiment of one's own, as `harmonia load` runs it. docs/experiments.md has an example."""

from harmonia.lab.experiment.findings import Findings
from harmonia.lab.experiment.runner import run
from harmonia.lab.experiment.workload import Workload

__all__ = ["Findings", "Workload", "run"]
