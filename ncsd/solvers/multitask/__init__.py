"""Many related targets fitted together under a nuclear norm."""

from ncsd.solvers.multitask.fit import Regression, regress

__all__ = ["Regression", "regress"]
