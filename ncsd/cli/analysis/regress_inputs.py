"""Reads features and targets with their rows lined up, and reads and writes weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ncsd.cli.analysis import matching
from ncsd.errors import InputError
from ncsd.files import Table, read_arrays, read_table, write_arrays, write_table
from ncsd.solvers.arrays import Floats

FORMAT, VERSION = "ncsd-regress", 1
INTERCEPT_ROW = "(intercept)"


@dataclass(frozen=True)
class Weights:
    values: Floats
    intercepts: Floats | None
    features: Sequence[str] | None
    targets: Sequence[str] | None


def read_features(path: Path) -> Table:
    table = read_table(path, key=("features", "X"))
    matching.refuse_cells(table, np.isnan(table.values), "every feature needs a value")
    matching.numbered(table.column_names or (), matching.header_of(path, table))
    return table


def read_targets(path: Path, features: Table, features_path: Path) -> Table:
    """In the order of the features' rows."""
    table = read_table(path, key=("targets", "Y"))
    if len(empty := np.flatnonzero(np.isnan(table.values).all(axis=0))):
        raise InputError(f"{table.where(0, empty[0])}: this target has no value in any row")
    if not (table.row_names and features.row_names) or table.row_names == features.row_names:
        if len(table.values) != len(features.values):
            raise InputError(
                f"{path} has {len(table.values):,} rows, but {features_path} has "
                f"{len(features.values):,}: both need one row for each sample"
            )
        return table
    known = matching.numbered(table.row_names, matching.label_of(table))
    order = matching.look_up(
        features.row_names, known, matching.label_of(features), f"a row of {path}"
    )
    if len(extra := np.setdiff1d(np.arange(len(known)), order)):
        name = table.row_names[extra[0]]
        raise InputError(f"{table.where(extra[0], -1)}: '{name}' is not a row of {features_path}")
    return Table(table.values[order], features.row_names, table.column_names)


def write_weights(path: Path, weights: Weights, mu: float) -> None:
    """An .npz is the whole model. A table is the bare matrix, with any intercepts as a last row."""
    if path.suffix.lower() == ".npz":
        arrays: dict[str, Any] = {
            "weights": weights.values,
            "intercepts": weights.intercepts,
            "features": weights.features,
            "targets": weights.targets,
        }
        present = {name: values for name, values in arrays.items() if values is not None}
        write_arrays(path, format=FORMAT, version=VERSION, mu=mu, **present)
        return
    values, rows = weights.values, weights.features
    if weights.intercepts is not None:
        values, rows = np.vstack([values, weights.intercepts]), rows and [*rows, INTERCEPT_ROW]
    write_table(path, values, row_names=rows, column_names=weights.targets)


def read_weights(path: Path, intercept: bool) -> Weights:
    """``intercept`` says that a table's last row is one, where it has no name to say so."""
    if path.suffix.lower() == ".npz":
        return _read_model(path)
    table = read_table(path)
    matching.refuse_cells(table, np.isnan(table.values), "a weight needs a value")
    weights = Weights(table.values, None, table.row_names, table.column_names)
    if table.row_names[-1] == INTERCEPT_ROW if table.row_names else intercept:
        names = table.row_names and table.row_names[:-1]
        return replace(
            weights, values=table.values[:-1], intercepts=table.values[-1], features=names
        )
    return weights


def _read_model(path: Path) -> Weights:
    arrays = read_arrays(path)
    if str(arrays.get("format")) != FORMAT:
        raise InputError(f"{path} was not written by ncsd regress")
    if (version := str(arrays.get("version"))) != str(VERSION):
        raise InputError(
            f"{path} has format version {version}, and this ncsd reads {VERSION}: upgrade ncsd"
        )
    values = arrays.get("weights", np.empty(0))
    shapes = {"weights": values.shape, "intercepts": values.shape[1:]}
    shapes |= {"features": values.shape[:1], "targets": values.shape[1:]}
    for name, shape in shapes.items():
        array, is_text = arrays.get(name), name in ("features", "targets")
        if values.ndim != 2 or (array is not None and not _is_sound(array, shape, is_text)):
            raise InputError(f"{path} is damaged: see its array '{name}'")
    features, targets = (
        arrays[k].tolist() if k in arrays else None for k in ("features", "targets")
    )
    return Weights(values, arrays.get("intercepts"), features, targets)


def _is_sound(array: Any, shape: tuple[int, ...], is_text: bool) -> bool:
    right_kind = array.dtype.kind == ("U" if is_text else "f")
    return bool(array.shape == shape and right_kind and (is_text or np.isfinite(array).all()))


def predict(weights: Weights, weights_path: Path, features: Table, features_path: Path) -> Floats:
    """Columns are matched by name where both files have names."""
    values, count = weights.values, len(weights.values)
    if weights.features and features.column_names:
        known = matching.numbered(
            weights.features, lambda row: f"{weights_path}, feature {row + 1}"
        )
        place = matching.header_of(features_path, features)
        order = matching.look_up(
            features.column_names, known, place, f"a feature of {weights_path}"
        )
        if absent := [weights.features[row] for row in np.setdiff1d(np.arange(count), order)]:
            raise InputError(f"{features_path} has no column for {matching.some_of(absent)}")
        values = values[order]
    elif (width := features.values.shape[1]) != count:
        hint = " (if its last row is the intercept, add --intercept)"
        raise InputError(
            f"{features_path} has {width} columns, but {weights_path} has weights for {count}"
            f"{hint * (count == width + 1 and weights_path.suffix.lower() != '.npz')}"
        )
    return features.values @ values + (0.0 if weights.intercepts is None else weights.intercepts)


def in_model_order(targets: Table, path: Path, weights: Weights) -> Floats:
    """A column for each of the model's targets, NaN for one that the file lacks."""
    count = weights.values.shape[1]
    if not (weights.targets and targets.column_names):
        if targets.values.shape[1] != count:
            raise InputError(f"{path} has {targets.values.shape[1]} columns for {count} targets")
        return targets.values
    known = {name: column for column, name in enumerate(weights.targets)}
    place = matching.header_of(path, targets)
    values = np.full((len(targets.values), count), np.nan)
    values[:, matching.look_up(targets.column_names, known, place, "a fitted target")] = (
        targets.values
    )
    return values
