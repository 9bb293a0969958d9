"""Pure functions of a matrix of RTTs: placement and detours."""
