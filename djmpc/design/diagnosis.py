"""The first release's path to `Diagnosis`."""

from djmpc.analysis.diagnosis import Diagnosis

__all__ = ["Diagnosis"]
