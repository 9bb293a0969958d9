"""``ncsd traffic``: estimate who sends how much to whom from link loads."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from ncsd.cli.analysis.options import ColumnFlags, PlotOption, check_outputs
from ncsd.cli.flags import option, under
from ncsd.cli.terminal import JsonFlag, print_json, progress, warn
from ncsd.errors import InputError
from ncsd.wording import some_of

if TYPE_CHECKING:
    from ncsd.cli.analysis.traffic_inputs import Routing
    from ncsd.solvers.traffic import TrafficEstimate

_slrr = under("For --method slrr")
_POOR_FIT = 0.05


def command(
    routing: Annotated[
        Path, option("A table of links x pairs, or links: from,to,weight, GraphML, SNDlib.")
    ],
    loads: Annotated[Path, option("Intervals x links; a blank is a missing load.")],
    out: Annotated[Path, option("Where to write intervals x pairs: .csv or .npy.")],
    picks: ColumnFlags,
    zeros: Annotated[
        Path | None, option("Nodes x nodes, with 1 for a pair that sends nothing.")
    ] = None,
    method: Annotated[
        Literal["entropy", "slrr", "tomogravity", "gravity"],
        option("How to choose among the matrices that explain the loads."),
    ] = "entropy",
    noise: Annotated[
        float | None,
        option("The loads' relative error, such as 0.02.", "SHARE", default="estimated"),
    ] = None,
    both_ways: Annotated[bool, option("Each listed link also runs the other way.")] = False,
    counters: Annotated[
        bool, option("The loads are counters: take their rise per second.")
    ] = False,
    max_iterations: Annotated[int, option("The limit for each interval.", min=1)] = 5_000,
    continuity: Annotated[
        float | None, _slrr("Pull towards the previous interval.", default="cross-validated")
    ] = None,
    weekly: Annotated[
        float | None, _slrr("Pull towards a week earlier.", default="cross-validated")
    ] = None,
    period: Annotated[int | None, _slrr("Intervals in a week.", default="no weekly term")] = None,
    validation: Annotated[
        Literal["k-fold", "monte-carlo"] | None, _slrr("How links are held out.", default="k-fold")
    ] = None,
    folds: Annotated[int | None, _slrr("Groups of links, or random draws.", default="5")] = None,
    seed: Annotated[int, _slrr("Seeds the choice of held-out links.")] = 0,
    tolerance: Annotated[float, _slrr("The KKT residual to reach.")] = 1e-6,
    plot: PlotOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Estimate the traffic between every two nodes from the loads on the links."""
    from threadpoolctl import threadpool_limits

    from ncsd.cli.analysis.traffic_inputs import read_loads, read_routing, read_zeros
    from ncsd.files import write_table
    from ncsd.solvers.traffic import SlrrOptions, estimate_traffic

    flags = {"continuity": continuity, "weekly": weekly, "period": period}
    given: dict[str, Any] = flags | {"validation": validation, "folds": folds}
    given = {name: value for name, value in given.items() if value is not None}
    if given and method != "slrr":
        raise InputError(f"--{next(iter(given))} belongs to --method slrr")
    options = SlrrOptions(**given, seed=seed, tolerance=tolerance)
    check_outputs(out, plot, (routing, loads, zeros))
    with picks.choosing() as choice:
        network = read_routing(routing, both_ways, choice)
        measured, labels = read_loads(loads, network, choice, counters)
    silent, network = read_zeros(zeros, network) if zeros else (None, network)

    started = time.perf_counter()
    with progress("estimating") as show, threadpool_limits(1):
        found = estimate_traffic(
            network.shares,
            measured,
            silent=silent,
            method=method,
            noise=noise,
            slrr=options,
            max_iterations=max_iterations,
            progress=show,
        )
    summary = _summary(found, network) | {"elapsed_s": time.perf_counter() - started}
    columns = found.traffic[:, network.columns]
    write_table(out, columns, row_names=labels, column_names=network.pair_names)
    nodes = network.nodes or [str(node) for node in range(network.node_count)]
    if plot:
        from ncsd.cli.analysis.plots import plot_traffic

        plot_traffic(plot, found.traffic, nodes, labels)
    if period and period >= len(measured):
        warn(f"{loads} is no longer than --period, so the weekly term had no effect")
    _warn(found, network, list(nodes))
    if as_json:
        print_json(summary)
    else:
        _print(summary, out)


def _summary(found: "TrafficEstimate", network: "Routing") -> dict[str, Any]:
    return {
        "method": found.method,
        "nodes": network.node_count,
        "links": network.shares.shape[0],
        "intervals": len(found.traffic),
        "converged": found.converged,
        "iterations": found.iterations,
        "unconverged_intervals": len(found.unconverged),
        "unobserved_pairs": int(found.unobserved[network.columns].sum()),
        "noise": found.noise,
        "load_error": found.load_error,
        "continuity": found.slrr and found.slrr.continuity,
        "weekly": found.slrr and found.slrr.weekly,
        "validation_error": found.validation_error,
    }


def _warn(found: "TrafficEstimate", network: "Routing", nodes: list[str]) -> None:
    if found.unconverged:
        warn(
            f"{len(found.unconverged):,} of {len(found.traffic):,} intervals did not converge "
            f"({some_of([str(at + 1) for at in found.unconverged])}): raise --max-iterations"
        )
    ends = (divmod(pair, len(nodes)) for pair in network.columns[found.unobserved[network.columns]])
    # That a node's traffic to itself crosses no link is the usual case, and no news.
    if unseen := [f"{nodes[a]}->{nodes[b]}" for a, b in ends if a != b]:
        warn(f"no load tells of {some_of(unseen)}: they cross no measured link{network.hint}")
    if found.load_error > _POOR_FIT and found.method != "gravity":
        warn(
            f"the estimate misses the loads by {found.load_error:.1%}: unless they are that "
            "noisy, check the routing, the order of the links and the silent pairs"
        )


def _print(summary: dict[str, Any], out: Path) -> None:
    print(
        "{intervals:,} interval(s), {nodes} nodes, {links} links: estimated by {method}\n"
        "Routed over the links, the estimate is within {load_error:.2%} of the loads. This is not "
        "its accuracy:\nvery different traffic can give the same loads.".format(**summary)
    )
    if summary["validation_error"] is not None:
        print(
            "cross-validation chose continuity {continuity:g} and weekly {weekly:g}, "
            "which miss held-out loads by {validation_error:.1%}".format(**summary)
        )
    print(f"wrote {out}")
