"""Reads features and targets with their rows lined up, and reads and writes weights."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ncsd.cli.analysis import matching
from ncsd.cli.terminal import warn
from ncsd.errors import InputError
from ncsd.files import (
    ColumnChoice,
    Table,
    load_table,
    read_arrays,
    read_table,
    write_arrays,
    write_table,
)
from ncsd.files.choice import items_of
from ncsd.files.notes import say_read
from ncsd.solvers.arrays import Floats
from ncsd.wording import some_of

FORMAT, VERSION = "ncsd-regress", 1
INTERCEPT_ROW = "(intercept)"


@dataclass(frozen=True)
class Weights:
    values: Floats
    intercepts: Floats | None
    features: Sequence[str] | None
    targets: Sequence[str] | None


def read_samples(
    features_path: Path, targets_path: Path | None, choice: ColumnChoice, target_columns: str | None
) -> tuple[Table, Table | None]:
    """The features, and any targets in the order of their rows.

    The choice's picks are features. Where one file holds both, a target is no feature.
    """
    wanted = items_of(target_columns)
    targets_path = targets_path or (features_path if wanted else None)
    if targets_path is None:
        return read_features(features_path, choice), None
    shared = os.path.realpath(targets_path) == os.path.realpath(features_path)
    features = read_features(features_path, replace(choice, skip=choice.skip + wanted * shared))
    targets = _load_targets(
        targets_path, replace(choice if shared else choice.only_roles(), keep=wanted)
    )
    if not shared:
        features, targets = _keyed(features, targets)
    targets = _lined_up(targets, targets_path, features, features_path)
    _warn_of_copies(features, targets)
    return features, targets


def read_features(path: Path, choice: ColumnChoice | None = None) -> Table:
    table = load_table(path, choice or ColumnChoice(), key=("features", "X"))
    matching.refuse_cells(table, np.isnan(table.values), "every feature needs a value")
    matching.numbered(table.column_names or (), matching.header_of(path, table))
    return table


def _load_targets(path: Path, choice: ColumnChoice) -> Table:
    table = load_table(path, choice, key=("targets", "Y"))
    if len(empty := np.flatnonzero(np.isnan(table.values).all(axis=0))):
        raise InputError(f"{table.where(0, empty[0])}: this target has no value in any row")
    return table


def _keyed(features: Table, targets: Table) -> tuple[Table, Table]:
    """A column with one header and the same distinct whole numbers in both names the rows."""
    tables = (features, targets)
    if features.row_names and targets.row_names:
        return tables
    for name in features.column_names or ():
        if name not in (targets.column_names or ()) or min(t.values.shape[1] for t in tables) < 2:
            continue
        ours, theirs = (np.sort(t.values[:, (t.column_names or ()).index(name)]) for t in tables)
        if np.array_equal(ours, theirs) and np.diff(ours).all() and not (ours % 1).any():
            warn(f"'{name}' has the same ids in both files, so it pairs the rows and is not fitted")
            return _named_by(features, name), _named_by(targets, name)
    return tables


def _named_by(table: Table, name: str) -> Table:
    at = (table.column_names or ()).index(name)
    *places, _ = table._columns or ()
    return replace(
        table,
        values=np.delete(table.values, at, axis=1),
        row_names=tuple(f"{value:.0f}" for value in table.values[:, at]),
        column_names=tuple(other for other in table.column_names or () if other != name),
        _columns=(*places[:at], *places[at + 1 :], places[at]),
    )


def _warn_of_copies(features: Table, targets: Table) -> None:
    known = {hash(column.tobytes()) for column in features.values.T if np.ptp(column)}
    names = targets.column_names or [str(at + 1) for at in range(targets.values.shape[1])]
    copies = [n for n, c in zip(names, targets.values.T, strict=True) if hash(c.tobytes()) in known]
    if copies:
        warn(
            f"the target(s) {some_of(copies)} are also features, so predicting them "
            "shows nothing: name the targets with --target-columns, or use --skip-columns"
        )


def _lined_up(table: Table, path: Path, features: Table, features_path: Path) -> Table:
    if bool(table.row_names) != bool(features.row_names):
        warn(f"only one of {features_path} and {path} names its rows, so they are paired in order")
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
    say_read(str(path), "a model", "{:,} features, {:,} targets".format(*values.shape))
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
            raise InputError(f"{features_path} has no column for {some_of(absent)}")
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
