"""Counts and short lists, for messages."""

SHOWN = 3  # names in a list


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def some(names: list[str], total: int) -> str:
    return ", ".join(names[:SHOWN]) + (f" and {total - SHOWN} more" if total > SHOWN else "")
