"""``ncsd regress``: fit many related targets together, or predict them from saved weights."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ncsd.cli.analysis.options import ColumnFlags, PlotOption, check_outputs
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, print_table, progress, warn
from ncsd.errors import InputError

if TYPE_CHECKING:
    from ncsd.files import Table
    from ncsd.solvers.arrays import Floats
    from ncsd.solvers.multitask import Regression

_LISTED_TARGETS = 40
_UNLIKE_SCALES = 100  # between the largest and the least standard deviation


def command(
    features: Annotated[Path, option("Rows x features.")],
    out: Annotated[
        Path, option("The weights (.csv, .npy, .npz) or, with --weights, the predictions.")
    ],
    picks: ColumnFlags,
    targets: Annotated[Path | None, option("Rows x targets; a blank is a missing value.")] = None,
    target_columns: Annotated[
        str | None,
        option("The columns that are targets: in --targets, or else in --features.", "LIST"),
    ] = None,
    weights: Annotated[
        Path | None, option("Predict with these saved weights instead of fitting.")
    ] = None,
    mu: Annotated[
        float | None, option("The nuclear norm's weight.", default="cross-validated")
    ] = None,
    method: Annotated[
        Literal["auto", "papg", "dagp"], option("auto goes by conditioning.")
    ] = "auto",
    intercept: Annotated[bool, option("Give each target a constant of its own.")] = False,
    standardise: Annotated[
        bool,
        typer.Option(
            "--standardise",
            "--standardize",
            help="Put all columns on one scale for the fit. Implies --intercept.",
        ),
    ] = False,
    folds: Annotated[int, option("Groups of rows for cross-validation.")] = 5,
    seed: Annotated[int, option("Seeds the groups of rows.")] = 0,
    tolerance: Annotated[float, option("The relative duality gap to reach.")] = 1e-8,
    max_iterations: Annotated[int, option("The limit for the final fit.", min=1)] = 50_000,
    plot: PlotOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit many related targets together under a nuclear norm, or predict new rows."""
    from threadpoolctl import threadpool_limits

    from ncsd.cli.analysis import regress_inputs as inputs
    from ncsd.solvers.multitask import regress

    if not weights and not targets and not target_columns:
        raise InputError("give --targets or --target-columns to fit, or --weights to predict")
    endings = (".csv", ".npy") if weights else (".csv", ".npy", ".npz")
    check_outputs(out, plot, (features, targets, weights), endings=endings)
    intercept |= standardise
    with picks.choosing() as choice:
        given, wanted = inputs.read_samples(features, targets, choice, target_columns)
    if weights:
        _predict(
            weights, features, given, targets or features, wanted, out, intercept, plot, as_json
        )
        return
    assert wanted is not None
    if not standardise:
        _check_scales(given, wanted)

    started = time.perf_counter()
    with progress("fitting") as show, threadpool_limits(1):
        fit = regress(
            given.values,
            wanted.values,
            mu=mu,
            method=method,
            intercept=intercept,
            standardise=standardise,
            score=True,
            folds=folds,
            seed=seed,
            tolerance=tolerance,
            max_iterations=max_iterations,
            progress=show,
        )
    summary = _summary(fit, len(given.values)) | {"elapsed_s": time.perf_counter() - started}
    summary |= {
        "standardised": standardise,
        "r_squared": _by_target(fit.r_squared, wanted.column_names),
    }
    intercepts = fit.intercepts if intercept else None
    model = inputs.Weights(fit.weights, intercepts, given.column_names, wanted.column_names)
    inputs.write_weights(out, model, fit.mu)
    if plot:
        from ncsd.cli.analysis.plots import plot_regression

        plot_regression(plot, fit.predict(given.values), wanted.values, fit)
    if not fit.converged:
        warn(
            f"the fit did not converge: the gap is {fit.gap:.1e} after {fit.iterations:,} "
            "iterations; raise --max-iterations or --tolerance, or try the other --method"
        )
    if as_json:
        print_json(summary)
    else:
        _print(summary, out)


def _check_scales(features: "Table", targets: "Table") -> None:
    import numpy as np

    for kind, table in (("features", features), ("targets", targets)):
        varied = np.nanmax(table.values, axis=0) > np.nanmin(table.values, axis=0)
        spreads = np.nanstd(table.values, axis=0)[varied]
        if len(spreads) and spreads.max() > _UNLIKE_SCALES * spreads.min():
            warn(
                f"some {kind} vary {spreads.max() / spreads.min():,.0f} times as much as others, "
                "so the fit neglects the small ones: if their units differ, add --standardise"
            )


def _by_target(scores: "Floats | None", names: Sequence[str] | None) -> dict[str, float] | None:
    if scores is None:
        return None
    if not names or len(set(names)) < len(names):
        names = [str(at + 1) for at in range(len(scores))]
    return dict(zip(names, scores.tolist(), strict=True))


def _print_r_squared(scores: dict[str, float] | None, heading: str) -> None:
    if scores is None:
        print("no R squared: too few rows to hold any out, or nothing to predict them from")
        return
    rows = [(name, "-" if math.isnan(score) else f"{score:.3f}") for name, score in scores.items()]
    print_table(["target", heading], rows[:_LISTED_TARGETS])
    if rest := rows[_LISTED_TARGETS:]:
        print(f"and {len(rest):,} more, which --json lists")


def _summary(fit: "Regression", rows: int) -> dict[str, Any]:
    fields = ("method", "mu", "rank", "objective", "gap", "converged", "iterations")
    return {
        "rows": rows,
        "features": fit.weights.shape[0],
        "targets": fit.weights.shape[1],
        **{field: getattr(fit, field) for field in fields},
        "validation_error": None if fit.validation is None else float(fit.validation[:, 1].min()),
    }


def _print(summary: dict[str, Any], out: Path) -> None:
    print(
        "{rows:,} rows, {features:,} features, {targets:,} targets: rank {rank} at mu {mu:.4g}\n"
        "{method} reached a gap of {gap:.1e} in {iterations:,} iterations".format(**summary)
    )
    if summary["validation_error"] is not None:
        unit = " standard deviations" * summary["standardised"]
        print(f"RMS error on held-out rows: {summary['validation_error']:.4g}{unit}")
    _print_r_squared(summary["r_squared"], "R squared on held-out rows")
    print(f"wrote {out}")


def _predict(
    weights: Path,
    features: Path,
    given: "Table",
    targets: Path,
    wanted: "Table | None",
    out: Path,
    intercept: bool,
    plot: Path | None,
    as_json: bool,
) -> None:
    """With targets, the predictions are also scored against them."""
    import numpy as np

    from ncsd.cli.analysis import regress_inputs as inputs
    from ncsd.files import write_table
    from ncsd.solvers.multitask.validation import explained

    if plot and not wanted:
        raise InputError("with --weights, --plot needs --targets to compare the predictions with")
    model, scores = inputs.read_weights(weights, intercept), None
    predicted, error = inputs.predict(model, weights, given, features), None
    if wanted:
        actual = inputs.in_model_order(wanted, targets, model)
        squares = np.nansum((predicted - actual) ** 2, axis=0)
        scores = _by_target(explained(squares, actual), model.targets)
        error = float(np.sqrt(np.nanmean((predicted - actual) ** 2)))
    write_table(out, predicted, row_names=given.row_names, column_names=model.targets)
    if plot:
        from ncsd.cli.analysis.plots import plot_regression

        plot_regression(plot, predicted, actual, None)
    if as_json:
        print_json(
            {
                "rows": len(predicted),
                "targets": predicted.shape[1],
                "rms_error": error,
                "r_squared": scores,
            }
        )
        return
    if error is not None:
        print(f"RMS error against {targets}: {error:.4g}")
        _print_r_squared(scores, "R squared")
    print(f"wrote {len(predicted):,} row(s) of {predicted.shape[1]:,} targets to {out}")
