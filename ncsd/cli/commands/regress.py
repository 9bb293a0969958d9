"""``ncsd regress``: fit many related targets together, or predict them from saved weights."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from ncsd.cli.analysis.options import PlotOption, check_outputs
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, progress, warn
from ncsd.errors import InputError

if TYPE_CHECKING:
    from ncsd.solvers.multitask import Regression


def command(
    features: Annotated[Path, option("Rows x features.")],
    out: Annotated[
        Path, option("The weights (.csv, .npy, .npz) or, with --weights, the predictions.")
    ],
    targets: Annotated[Path | None, option("Rows x targets; a blank is a missing value.")] = None,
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

    if weights:
        check_outputs(out, plot, (features, targets, weights))
        _predict(weights, features, targets, out, intercept, plot, as_json)
        return
    if targets is None:
        raise InputError("give --targets to fit, or --weights to predict")
    check_outputs(out, plot, (features, targets), endings=(".csv", ".npy", ".npz"))
    given = inputs.read_features(features)
    wanted = inputs.read_targets(targets, given, features)

    started = time.perf_counter()
    with progress("fitting") as show, threadpool_limits(1):
        fit = regress(
            given.values,
            wanted.values,
            mu=mu,
            method=method,
            intercept=intercept,
            folds=folds,
            seed=seed,
            tolerance=tolerance,
            max_iterations=max_iterations,
            progress=show,
        )
    summary = _summary(fit, len(given.values)) | {"elapsed_s": time.perf_counter() - started}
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
        print(f"RMS error on held-out rows: {summary['validation_error']:.4g}")
    print(f"wrote {out}")


def _predict(
    weights: Path,
    features: Path,
    targets: Path | None,
    out: Path,
    intercept: bool,
    plot: Path | None,
    as_json: bool,
) -> None:
    """With targets, the predictions are also scored against them."""
    import numpy as np

    from ncsd.cli.analysis import regress_inputs as inputs
    from ncsd.files import write_table

    if plot and not targets:
        raise InputError("with --weights, --plot needs --targets to compare the predictions with")
    model, given = inputs.read_weights(weights, intercept), inputs.read_features(features)
    predicted, error = inputs.predict(model, weights, given, features), None
    if targets:
        actual = inputs.in_model_order(
            inputs.read_targets(targets, given, features), targets, model
        )
        error = float(np.sqrt(np.nanmean((predicted - actual) ** 2)))
    write_table(out, predicted, row_names=given.row_names, column_names=model.targets)
    if plot:
        from ncsd.cli.analysis.plots import plot_regression

        plot_regression(plot, predicted, actual, None)
    if as_json:
        print_json({"rows": len(predicted), "targets": predicted.shape[1], "rms_error": error})
        return
    if error is not None:
        print(f"RMS error against {targets}: {error:.4g}")
    print(f"wrote {len(predicted):,} row(s) of {predicted.shape[1]:,} targets to {out}")
