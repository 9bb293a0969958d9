"""What one host knows and decides: samples, references, the models, prediction."""

from ncsd.positioning.position import Position
from ncsd.positioning.prediction import ModelName, Prediction, Predictions, predict, predict_matrix

__all__ = ["ModelName", "Position", "Prediction", "Predictions", "predict", "predict_matrix"]
