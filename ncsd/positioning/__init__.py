"""What one host knows and decides: samples, references, the models, prediction."""

from ncsd.positioning.audit import Audit
from ncsd.positioning.beacon import BEACON_BYTES
from ncsd.positioning.fitting import Fit, Job
from ncsd.positioning.landmarks import solve_landmarks
from ncsd.positioning.peer import Link
from ncsd.positioning.position import Position
from ncsd.positioning.positioner import Positioner
from ncsd.positioning.prediction import ModelName, Prediction, Predictions, predict, predict_matrix
from ncsd.positioning.references import Needs

__all__ = [
    "BEACON_BYTES",
    "Audit",
    "Fit",
    "Job",
    "Link",
    "ModelName",
    "Needs",
    "Position",
    "Positioner",
    "Prediction",
    "Predictions",
    "predict",
    "predict_matrix",
    "solve_landmarks",
]
