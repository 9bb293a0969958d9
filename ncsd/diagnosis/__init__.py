"""Pure functions of a fleet's samples: summaries, cuts, loss and shifts."""
