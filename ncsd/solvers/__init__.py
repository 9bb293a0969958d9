"""Numerical methods: arrays in, arrays out."""

from ncsd.solvers.nmf import NmfResult, nmf
from ncsd.solvers.runpace import RunPaceResult, run_pace

__all__ = ["NmfResult", "RunPaceResult", "nmf", "run_pace"]
