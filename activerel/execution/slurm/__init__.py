"""One SLURM job for each run. A job outlives the study, which collects it on resuming."""

from activerel.execution.slurm.client import SlurmError
from activerel.execution.slurm.executor import SlurmExecutor

__all__ = ["SlurmError", "SlurmExecutor"]
