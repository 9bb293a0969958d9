"""An interface as named facts, each with the rule by which a later version may differ."""

SAME, NO_LESS, NO_MORE = "same", "no less", "no more"
PRESENT = SAME, True


def breaches(released, later):
    """A line for each released fact that does not hold any more. New facts are free."""
    lines = []
    for name, (rule, was) in released.items():
        if name not in later:
            lines.append(f"{name}: lost")
        elif not _holds(rule, was, now := later[name][1]):
            lines.append(f"{name}: was {was}, is {now}")
    return lines


def _holds(rule, was, now):
    if rule == SAME:
        return now == was
    if isinstance(was, list):
        was, now = set(was), set(now)
    return now >= was if rule == NO_LESS else now <= was
