"""What ``complete`` and ``track`` share: two flags, and the report on their fills."""

from typing import TYPE_CHECKING, Annotated, Any

from ncsd.cli.flags import option
from ncsd.cli.terminal import warn

if TYPE_CHECKING:
    from ncsd.solvers.held_out import FillScore

NonNegativeFlag = Annotated[bool, option("Fill with 0 where a fill would be negative.")]
PlainFlag = Annotated[bool, option("Fill from the low rank alone, as in the paper.")]


def warn_of_fills(score: "FillScore | None", negative: int) -> None:
    """``negative`` counts the fills under 0, where no given entry is."""
    if score and not score.beats_column_means and score.error > 1e-9:
        warn(
            f"the fills are not clearly better than each column's mean: {_errors(score)}. "
            "The data may have no low rank, or too few entries to show it"
        )
    if negative:
        warn(f"{negative:,} fills are negative and no given entry is; --non-negative makes them 0")


def in_words(score: "FillScore | None") -> str:
    if score is None:
        return "too few entries are given to hold some out, so the fills' error is unknown"
    return f"on {score.entries:,} held-out entries, {_errors(score)}"


def _errors(score: "FillScore") -> str:
    ours, theirs = (f"{100 * error:.3g}%" for error in (score.error, score.column_means_error))
    return f"the error is {ours}, and that of column means {theirs}"


def as_fields(score: "FillScore | None", tried: dict[int, float]) -> dict[str, Any]:
    names = "entries", "error", "column_means_error", "beats_column_means"
    return {
        "held_out": score and {name: getattr(score, name) for name in names},
        "ranks_tried": [{"rank": rank, "error": error} for rank, error in tried.items()],
    }
