"""What one host knows and decides: samples, references, the models, prediction."""

from ncsd.limits import ModelName
from ncsd.positioning.model.position import Position
from ncsd.positioning.model.prediction import Prediction, Predictions, predict, predict_matrix

__all__ = ["ModelName", "Position", "Prediction", "Predictions", "predict", "predict_matrix"]
