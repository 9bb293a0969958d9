"""Tracking a subspace from vectors with missing entries, and completing large sparse matrices.

After Balzano, Nowak and Recht, "Online identification and tracking of subspaces from highly
incomplete information".
"""

from ncsd.solvers.grouse.sparse import Factors, complete_sparse
from ncsd.solvers.grouse.tracker import Step, Tracker, Update

__all__ = ["Factors", "Step", "Tracker", "Update", "complete_sparse"]
