"""The settings of one solve, and their defaults."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The options that reach the mathematics. ``plugin/options.py`` describes them."""

    method: str = "auto"
    prove: bool = True
    fallback: bool = True
    seed: int = 0
    rel_gap: float = 1e-4
    abs_gap: float | None = None
    node_limit: int | None = None
    time_limit: float | None = None
    solutions: int = 1
    threads: int | None = None
    sdp_solver: str = "CLARABEL"
    rho: float | None = None
    mu: float | None = None
    schedule: str = "constant"
    max_steps: int = 50
    heuristics: bool = True  # no option: only debugging turns them off
    is_guide: bool = False  # no option: whether the answer is only a start for another solve
