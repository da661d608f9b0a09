"""Counts and short lists, for messages."""

import numpy as np

from pyomo_cdt.extraction.model import Extraction

SHOWN = 3  # names in a list


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def some(names: list[str], total: int) -> str:
    return ", ".join(names[:SHOWN]) + (f" and {total - SHOWN} more" if total > SHOWN else "")


def some_variables(extraction: Extraction, columns: list[int]) -> str:
    return some(extraction.names(np.array(columns[:SHOWN], int)), len(columns))
