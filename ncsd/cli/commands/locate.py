"""``ncsd locate``: positions from ranges or round-trip times, and a few anchors."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from ncsd.cli.analysis.options import ColumnFlags, PlotOption, check_outputs
from ncsd.cli.asking import RemoteFlags
from ncsd.cli.flags import option, under
from ncsd.cli.terminal import JsonFlag, print_json, progress, warn
from ncsd.errors import InputError
from ncsd.wording import some_of

if TYPE_CHECKING:
    from ncsd.solvers.localization import Locations

_plane, _earth = under("With x,y anchors"), under("With lat,lon anchors")


def command(
    remote: RemoteFlags,
    anchors: Annotated[Path, option("Known places: name,x,y, name,x,y,z or name,lat,lon.")],
    out: Annotated[Path, option("Where to write the other points: .csv or .npy.")],
    picks: ColumnFlags,
    ranges: Annotated[
        Path | None,
        option(
            "from,to,range, or a square table. With lat,lon anchors: RTTs, or none to ask a fleet."
        ),
    ] = None,
    method: Annotated[
        Literal["auto", "sdp", "esdp", "sos", "rho-sdp", "rho-esdp", "descent"],
        _plane("The relaxation; auto goes by size and noise."),
    ] = "auto",
    noise: Annotated[
        float | None,
        _plane("The ranges' relative error, such as 0.01.", "SHARE", default="estimated"),
    ] = None,
    offset: Annotated[
        float | None,
        _plane("A length by which every range is too long.", "LENGTH", default="estimated"),
    ] = None,
    height: Annotated[
        float | None,
        _plane("The points' z, where the anchors have one.", "LENGTH", default="estimated"),
    ] = None,
    refine: Annotated[bool, _plane("Finish by least squares.")] = True,
    trust_km: Annotated[float, _earth("Trust hosts with a radius up to this.", "KM")] = 250.0,
    unit: Annotated[
        str | None,
        option("Of --ranges: a length such as m, mm or ft, or s, ms or us.", default="the file's"),
    ] = None,
    max_iterations: Annotated[int, option("The limit for the main solver.", min=1)] = 5_000,
    plot: PlotOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Find positions from ranges or RTTs and a few anchors, and say which to trust."""
    import numpy as np
    from threadpoolctl import threadpool_limits

    from ncsd.cli.analysis import locate_inputs as inputs
    from ncsd.files import write_records
    from ncsd.solvers.localization import locate, locate_on_earth

    check_outputs(out, plot, (ranges, anchors))
    options: dict[str, Any] = {"method": method, "noise": noise, "offset": offset, "refine": refine}
    with picks.choosing() as choice:
        fixed = inputs.read_anchors(anchors, choice)
        if not fixed.on_earth:
            import clarabel  # noqa: F401  (a missing extra is reported before the work)

            if ranges is None:
                raise InputError(f"give --ranges; to ask a fleet, {anchors} must be name,lat,lon")
            measured = inputs.in_unit_of(fixed, anchors, inputs.read_ranges(ranges, choice, unit))
            if height is not None:
                fixed, options["height"] = inputs.with_heights(fixed, anchors), height
        elif (method, noise, offset, height, refine) != ("auto", None, None, None, True):
            raise InputError(
                "--method, --noise, --offset, --height and --no-refine are for x,y anchors"
            )
        elif ranges:
            measured = inputs.read_rtts(ranges, unit, choice)
        else:
            with remote.connect() as client:
                measured = inputs.ask_fleet(client, fixed)
    known = inputs.known_places(fixed, measured)
    wanted = np.isnan(known[:, 0])
    if not wanted.any():
        raise InputError(f"every point of {measured.source} is an anchor: none is left to find")

    started = time.perf_counter()
    options = {"trust_km": trust_km} if fixed.on_earth else options
    with progress("locating") as show, threadpool_limits(1):
        found = (locate_on_earth if fixed.on_earth else locate)(
            measured.pairs,
            measured.values,
            known,
            max_iterations=max_iterations,
            progress=show,
            **options,
        )
    names = np.array(measured.names, dtype=object)
    summary = _summary(found, wanted, names) | {"elapsed_s": time.perf_counter() - started}
    summary["unit"] = measured.unit
    places = dict(zip(fixed.axes, found.positions.T, strict=True))
    more = {"z": places.pop("z")} if "z" in places else {}
    if fixed.on_earth:
        more["radius_km"] = np.sqrt(found.traces)
        radii = more["radius_km"][wanted & np.isfinite(found.traces)]
        summary["median_radius_km"] = float(np.median(radii)) if len(radii) else None
    columns = {"name": names, **places, "trace": found.traces, "trusted": found.trusted}
    if out.suffix.lower() != ".npy":  # whose columns are known by their places alone
        columns |= more
    write_records(out, {header: column[wanted] for header, column in columns.items()})
    if plot:
        from ncsd.cli.analysis.plots import plot_locations

        plot_locations(plot, found, measured, ~wanted, fixed.on_earth)
    _warn(summary)
    if as_json:
        print_json(summary)
    else:
        _print(summary, out)


def _summary(found: "Locations", wanted: Any, names: Any) -> dict[str, Any]:
    return {
        "method": found.method,
        "points": int(wanted.sum()),
        "anchors": int((~wanted).sum()),
        "trusted": int(found.trusted[wanted].sum()),
        "unanchored": names[~found.anchored].tolist(),
        "converged": found.converged,
        "iterations": found.iterations,
        "noise": found.noise,
        "offset": found.offset,
        "validation_error_km": found.validation_error,
        "median_radius_km": None,
        "misfit": found.misfit,
    }


def _warn(summary: dict[str, Any]) -> None:
    if lost := summary["unanchored"]:
        warn(f"no anchor is in the component of {some_of(lost)}: their places are left blank")
    if summary["misfit"] is not None:
        warn(
            f"no layout fits the ranges, which miss by {summary['misfit']:.0%}, so nothing is "
            "trusted: check that ranges and anchors have one unit, and the anchors' names, places "
            "and heights"
        )
    if not summary["converged"]:
        warn(
            f"the solver did not converge ({summary['iterations']:,} iterations): "
            "raise --max-iterations, or try another --method"
        )
    if summary["anchors"] < (needed := 4 if summary["method"] == "delay" else 3):
        warn(f"with under {needed} anchors no position can be trusted")


def _print(summary: dict[str, Any], out: Path) -> None:
    print(
        "{points:,} point(s), {anchors:,} anchor(s): {method} trusts {trusted:,}".format(**summary)
    )
    if summary["noise"] is not None:
        offset = f", after taking {summary['offset']:.3g} off each" if summary["offset"] else ""
        print(f"the ranges are off by {summary['noise']:.2%}{offset}")
    if summary["validation_error_km"] is not None:
        print(f"hidden anchors are found to {summary['validation_error_km']:.0f} km (median)")
    if summary["median_radius_km"] is not None:
        print(f"the median radius is {summary['median_radius_km']:.0f} km")
    print(f"wrote {out}" + (f", in {summary['unit']}" if summary["unit"] else ""))
