"""Positions and predictions: RNC, geometry, the correction, and the landmarks' solve."""
