"""The options, each declared once, and how a call's settings are merged and checked."""

import difflib
import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import fields
from typing import Any

from pyomo.common.config import Bool, ConfigValue
from pyomo.contrib.solver.common.config import BranchAndBoundConfig

from pyomo_cdt.errors import OptionError
from pyomo_cdt.reading.pyomo_private import parse_options
from pyomo_cdt.runtime.settings import Settings

ALIASES = {"timelimit": "time_limit"}


def _choice(*names: str) -> Callable[[Any], str]:
    def domain(value: Any) -> str:
        if value not in names:
            raise ValueError(f"choose one of {', '.join(names)}")
        return str(value)

    return domain


def _whole(least: int) -> Callable[[Any], int]:
    def domain(value: Any) -> int:
        if not (float(value).is_integer() and float(value) >= least):
            raise ValueError(f"give a whole number of at least {least}")
        return value if type(value) is int else int(float(value))

    return domain


def _positive(value: Any) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError("give a positive number")
    return float(value)


def _executor(value: Any) -> Executor:
    if not isinstance(value, Executor):
        raise ValueError("give a concurrent.futures.Executor, such as Client().get_executor()")
    return value


# name: (validator, description). The defaults are those of Settings, and otherwise None.
OPTIONS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "method": (
        _choice("auto", "sdp", "saddle", "lowrank", "local"),
        "The way to a point and a bound.",
    ),
    "prove": (Bool, "Whether to spend time on a bound."),
    "fallback": (Bool, "Whether to solve locally what is not recognised, or to raise an error."),
    "seed": (_whole(0), "Seeds the random starts."),
    "node_limit": (_whole(0), "The most nodes in the tree of each independent part."),
    "solutions": (_whole(1), "How many distinct minima to return, at most."),
    "executor": (_executor, "Runs restarts, independent parts and subtrees."),
    "logfile": (os.fspath, "A file to which the log is written."),
    "sdp_solver": (str, "cvxpy's name for the solver behind the methods sdp and saddle."),
    "rho": (_positive, "The weight of the saddle iteration's proximal term."),
    "mu": (_positive, "How far below zero the saddle iteration lets the eigenvalues of G go."),
    "schedule": (_choice("constant", "harmonic"), "Whether step k divides rho and mu by k."),
    "max_steps": (_whole(1), "The most steps of one saddle iteration."),
}


class Config(BranchAndBoundConfig):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, (domain, description) in OPTIONS.items():
            default = getattr(Settings, name, None)
            self.declare(name, ConfigValue(default, domain, description))
        self.get("rel_gap").set_default_value(Settings.rel_gap)
        self.get("rel_gap").reset()


def apply(config: Config, given: Mapping[str, Any]) -> None:
    """Set options by name. Those under ``options`` or ``solver_options`` give way to the others."""
    given = dict(given)
    for group in ("solver_options", "options"):
        if nested := given.pop(group, None):
            apply(config, as_mapping(nested))
    for key, value in given.items():
        name = ALIASES.get(key, key)
        if name not in config:
            close = difflib.get_close_matches(str(name), list(config), 1)
            advice = f"Did you mean '{close[0]}'?" if close else f"Use {', '.join(sorted(config))}."
            raise OptionError(f"Solver 'cdt' has no option '{key}'. {advice}")
        if value is None:  # Pyomo's own callers pass None for what the user did not set
            continue
        try:
            if name in ("rel_gap", "abs_gap", "time_limit") and not _is_limit(name, float(value)):
                raise ValueError("give a finite number")
            config[name] = value
        except (ValueError, TypeError) as error:
            reason = str(error).strip().splitlines()[-1].strip().rstrip(".")
            raise OptionError(f"Option {key}={value!r} is not valid: {reason}.") from None


def _is_limit(name: str, value: float) -> bool:
    return math.isfinite(value) or (name, value) == ("time_limit", math.inf)


def as_mapping(options: Any) -> dict[str, Any]:
    """Options from a mapping, or from text such as ``"method=sdp seed=1"``."""
    if isinstance(options, str):
        try:
            return parse_options(options)
        except ValueError as error:
            raise OptionError(str(error)) from None
    return dict(options.items())


def merged(base: Config, *layers: Mapping[str, Any]) -> Config:
    """A copy of the solver's configuration with each layer on top. The solver's stays as it is."""
    config = base(preserve_implicit=True)
    for layer in (as_mapping(base.solver_options), *layers):
        apply(config, layer)
    if config.rho is not None and config.mu is not None and config.mu >= config.rho:
        raise OptionError(f"Option mu={config.mu} must be less than rho={config.rho}.")
    return config


def portable(config: Config) -> dict[str, Any]:
    """The options that differ from the defaults, without streams and executors, for pickling."""
    defaults, local = Config(), ("tee", "executor", "timer", "solver_options")
    values = {k: config[k] for k in config if k not in local and config[k] != defaults[k]}
    return {**values, "tee": bool(config.tee)}


def settings_of(config: Config) -> Settings:
    values = {field.name: config[field.name] for field in fields(Settings) if field.name in config}
    if values["time_limit"] == math.inf:
        values["time_limit"] = None
    return Settings(**{name: value for name, value in values.items() if value is not None})
