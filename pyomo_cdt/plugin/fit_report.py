"""The printed form of an ``Uncertainty``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cdt.plugin.fitted import FittedModel
from pyomo_cdt.runtime.words import SHOWN, count, some

LISTED = 20  # variables; of a larger fit, half as many with the largest errors
STRONG = 0.7  # a correlation at which one variable explains half the variance of the other
LINES = 5  # of correlations, and of residuals
TELLING = 1e-6  # a smaller relative error says more about the origin than about the fit
FAR = 0.5  # standard errors from the minimum, beyond which the values are not those of a fit


def why_no_variance(fit: FittedModel) -> str:
    reason = "no measurement is to spare"
    if fit.dof is None:
        reason = "the squares are multiplied out, so the measurements cannot be counted"
    return f"The variance cannot be estimated, since {reason}; give variance=."


def fit_report(fit: FittedModel, errors: ComponentMap, given: float | None) -> str:
    linear, variance = fit.linear, fit.linear.variance if given is None else given
    unknowns = [variable for variable in errors if not variable.fixed]
    sizes = [count(len(linear.measured.residuals), "residual")] * (fit.dof is not None)
    sizes += [count(len(unknowns), "variable")]
    sizes += [count(len(linear.active.rows), "active constraint")] * bool(len(linear.active.rows))
    sizes += [f"{count(fit.dof, 'degree')} of freedom"] if fit.dof is not None else []
    noise = (
        f"Variance {variance:.4g}, {'estimated from the misfit' if given is None else 'as given'}"
    )
    if given is not None and not math.isnan(linear.variance):
        noise += f"; the misfit suggests {linear.variance:.4g}"
    lines = [
        f"Fit of '{fit.model.goal.name}' = {fit.model.sense * fit.point.value:.6g}: "
        + ", ".join(sizes),
        why_no_variance(fit) if math.isnan(variance) else noise,
        *_table(fit, unknowns, errors),
        *_correlations(fit),
        *_outliers(fit, given),
        *_cautions(fit, variance),
    ]
    return "\n".join(lines)


def _table(fit: FittedModel, unknowns: list[Any], errors: ComponentMap) -> list[str]:
    free = [variable for variable in unknowns if errors[variable] == math.inf]
    lines = []
    if len(unknowns) > LISTED:
        unknowns = sorted((v for v in unknowns if 0 < errors[v] < math.inf), key=errors.get)[::-1]
        if unknowns:
            median = errors[unknowns[len(unknowns) // 2]]
            lines.append(f"The median standard error is {median:.2g}. The largest:")
        unknowns = unknowns[: LISTED // 2]
    at_bound = {id(fit.model.variables[j]) for j in np.flatnonzero(fit.linear.active.is_at_bound)}
    width = max((len(variable.name) for variable in unknowns), default=0)
    for variable in unknowns:
        error, value = errors[variable], variable.value
        if error == math.inf:
            note = "undetermined"
        elif id(variable) in at_bound or variable.is_integer():
            note = "held at a bound" if id(variable) in at_bound else "held, as an integer"
        else:
            note = f"+/- {error:.3g}"
            note += (
                f" ({100 * error / abs(value):.2g}%)"
                if TELLING * abs(value) < error < abs(value) / 2
                else ""
            )
        lines.append(f"  {variable.name:{width}}  {_rounded(value, error):>14}  {note}")
    names = some([variable.name for variable in free[:SHOWN]], len(free))
    return lines + [f"Undetermined: {names} can move at no cost"] * bool(free)


def _rounded(value: float | None, error: float) -> str:
    """With six digits, or as many more as its error needs."""
    if value is None:
        return "None"
    digits = math.log10(abs(value) / error) + 3 if 0 < error < abs(value) else 0
    return f"{value:.{min(max(int(digits), 6), 16)}g}"


def _correlations(fit: FittedModel) -> list[str]:
    names = fit.model.variables
    pairs = [pair for pair in fit.linear.correlations() if abs(pair[0]) >= STRONG][:LINES]
    lines = [f"  {c:+.4f}  {names[i].name} and {names[j].name}" for c, i, j in pairs]
    return ["Strong correlations:", *lines] if lines else []


def _outliers(fit: FittedModel, variance: float | None) -> list[str]:
    found = fit.linear.outlying(variance)
    lines = [f"  {size:7.3g}  {fit.residual(k)}" for k, size in found[:LINES]]
    lines += [f"  and {len(found) - LINES} more"] * (len(found) > LINES)
    return ["Residuals that stand out, in standard deviations:", *lines] if lines else []


def _cautions(fit: FittedModel, variance: float) -> list[str]:
    if flaw := fit.model.flaw(fit.point):
        return [f"Warning: these values are not feasible: {flaw}."]
    if (distance := fit.linear.distance_to_minimum()) ** 2 > FAR**2 * variance > 0:
        steps = distance / math.sqrt(variance)
        return [f"Warning: these values are about {steps:.2g} standard errors from a minimum."]
    return []
