"""Sensor fields for the localization tests and benchmarks."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import KDTree


def measure(truth, anchors, radius, noise=0.0, seed=0):
    """(pairs, ranges, known) for points in range of each other; the first ones are anchors."""
    pairs = KDTree(truth).query_pairs(radius, output_type="ndarray")
    ranges = np.linalg.norm(truth[pairs[:, 0]] - truth[pairs[:, 1]], axis=1)
    ranges *= np.abs(1 + noise * np.random.default_rng(seed).standard_normal(len(ranges)))
    return pairs, ranges, np.where(np.arange(len(truth))[:, None] < anchors, truth, np.nan)


def field(sensors, anchors, radius, noise=0.0, seed=0):
    """Random points in the unit square: the problem, and the truth."""
    truth = np.random.default_rng([seed, 1]).random((anchors + sensors, 2))
    return measure(truth, anchors, radius, noise, seed), truth


def from_the_truth(pairs, ranges, known, start):
    """scipy's least squares on the ranges, from a start that no user has."""
    free = np.isnan(known[:, 0])

    def placed(x):
        points = known.copy()
        points[free] = x.reshape(-1, 2)
        return points

    def errors(x):
        points = placed(x)
        return np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) - ranges

    return placed(least_squares(errors, start[free].ravel()).x)


def great_circle_km(a, b):
    """The haversine formula, on (latitude, longitude) in degrees."""
    a, b = np.radians(a), np.radians(b)
    half = np.sin((a - b) / 2) ** 2
    chord = half[..., 0] + np.cos(a[..., 0]) * np.cos(b[..., 0]) * half[..., 1]
    return 2 * 6371 * np.arcsin(np.sqrt(chord))
