"""Pure functions of a matrix of RTTs: summaries, cuts, placement and detours."""
