"""A figure may get a tenth worse than the value that it is pinned at, and no more.

Pins are what seed 0 gave. Where seed 1 was more than a tenth worse, they are what that gave.
"""

import os

# A run is chaotic. Other seeds tell a figure that has got worse from one that was unlucky.
SEED = int(os.environ.get("FIGURES_SEED", "0"))


def hold(figures, *, low=None, high=None, exact=None):
    """Print the pinned figures, and check them. Less is better for `low`, and more for `high`."""
    rows = [
        *((name, pin, figures[name] <= 1.1 * pin) for name, pin in (low or {}).items()),
        *((name, pin, figures[name] >= 0.9 * pin) for name, pin in (high or {}).items()),
        *((name, pin, figures[name] == pin) for name, pin in (exact or {}).items()),
    ]
    print()
    for name, pin, _ in rows:
        print(f"  {name:<58} {shown(figures[name]):>8}   pinned at {pin}")
    worse = [
        f"{name} is {shown(figures[name])}, pinned at {pin}" for name, pin, ok in rows if not ok
    ]
    assert not worse, "\n".join(worse)


def shown(value):
    return f"{value:.4g}" if isinstance(value, float) else str(value)
