"""The printed form of an ``Uncertainty``."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cdt.plugin.fitted import FittedModel
from pyomo_cdt.runtime.words import SHOWN, count, some

LISTED = 20  # variables that are shown in full
WORST = 3  # members that are shown of an indexed variable that is too large for that
TIED = 1 - 1e-9  # a correlation that only repeats an equation
STRONG = 0.7  # a correlation at which one variable explains half the variance of the other
LINES = 5  # of correlations, of residuals, and of large indexed variables
TELLING = 1e-6  # a smaller relative error says more about the origin than about the fit
FEW = 10  # residuals near 0, from which a robust fit must tell the curvature of its misfit
FAR = 0.5  # standard errors from the minimum, beyond which the values are not those of a fit


def why_no_variance(fit: FittedModel) -> str:
    reason = "no measurement is to spare"
    if fit.dof is None:
        reason = "the squares are multiplied out, so the measurements cannot be counted"
    return f"The variance cannot be estimated, since {reason}; give variance=."


def fit_report(fit: FittedModel, errors: ComponentMap, given: float | None) -> str:
    linear, variance = fit.linear, fit.linear.variance if given is None else given
    unknowns = [variable for variable in errors if not variable.fixed]
    sizes = [count(linear.count, "residual")] * (fit.dof is not None)
    sizes += [count(len(unknowns), "variable")]
    sizes += [count(len(linear.active.rows), "active constraint")] * bool(len(linear.active.rows))
    sizes += [f"{count(fit.dof, 'degree')} of freedom"] if fit.dof is not None else []
    noise = (
        f"Variance {variance:.4g}, {'estimated from the misfit' if given is None else 'as given'}"
    )
    if given is not None and not math.isnan(linear.variance):
        noise += f"; the misfit suggests {linear.variance:.4g}"
    table, shown = _table(fit, unknowns, errors)
    lines = [
        f"Fit of '{fit.model.goal.name}' = {fit.model.sense * fit.point.value:.6g}: "
        + ", ".join(sizes),
        why_no_variance(fit) if math.isnan(variance) else noise,
        *table,
        *_without_errors(fit, unknowns, errors),
        *_correlations(fit, shown),
        *_outliers(fit, given),
        *_cautions(fit, variance),
    ]
    return "\n".join(lines)


def _table(
    fit: FittedModel, unknowns: list[Any], errors: ComponentMap
) -> tuple[list[str], list[Any]]:
    """And the variables whose correlations are worth a look."""
    listed, others = _divided(unknowns, fit.linear.active.covariance.rank)
    sections = [("", listed)]
    for name, members in others.items():
        members = sorted((v for v in members if 0 < errors[v] < math.inf), key=errors.get)[::-1]
        if members:
            median = errors[members[len(members) // 2]]
            heading = f"In {name}, the median standard error is {median:.2g}. The largest:"
            sections.append((heading, members[:WORST]))
    sections, omitted = sections[: 1 + LINES], sections[1 + LINES :]
    shown = [variable for _, members in sections for variable in members]
    width, lines = max((len(variable.name) for variable in shown), default=0), []
    for heading, members in sections:
        lines += [heading] * bool(heading)
        lines += [f"  {v.name:{width}}  {_entry(fit, v, errors[v])}" for v in members]
    lines += ["The errors of all other variables are in .errors"] * bool(omitted)
    return lines, [variable for variable in listed or shown if 0 < errors[variable] < math.inf]


def _divided(unknowns: list[Any], rank: int) -> tuple[list[Any], dict[str, list[Any]]]:
    """Those to list in full, and the others by name.

    Parameters are few beside states, and seldom more than the directions that the fit determines.
    """
    if len(unknowns) <= LISTED:
        return unknowns, {}
    groups, listed = _by_name(unknowns), set[int]()
    for name in sorted(groups, key=lambda name: len(groups[name])):
        if len(groups[name]) <= min(max(rank, LISTED // 2), LISTED - len(listed)):
            listed.update(map(id, groups.pop(name)))
    return [variable for variable in unknowns if id(variable) in listed], groups


def _by_name(variables: list[Any]) -> dict[str, list[Any]]:
    """With a colon for each index, as in ``experiment[:].state[:]``."""
    groups, names = defaultdict(list), {}
    for variable in variables:
        if id(owner := variable.parent_component()) not in names:
            names[id(owner)] = re.sub(r"\[.*?\]", "[:]", owner.name) + "[:]" * owner.is_indexed()
        groups[names[id(owner)]].append(variable)
    return groups


def _entry(fit: FittedModel, variable: Any, error: float) -> str:
    value, note = variable.value, f"+/- {error:.3g}"
    if error in (0, math.inf):
        note = fit.why_no_error(variable) or note
    elif TELLING * abs(value) < error < abs(value) / 2:
        note += f" ({100 * error / abs(value):.2g}%)"
    return f"{_rounded(value, error):>14}  {note}"


def _without_errors(fit: FittedModel, unknowns: list[Any], errors: ComponentMap) -> list[str]:
    found = defaultdict(list)
    for variable in unknowns:
        if errors[variable] in (0, math.inf):
            found[fit.why_no_error(variable)].append(variable)
    lines = {"undetermined": "Undetermined: {} can move at no cost"}
    if len(unknowns) > LISTED:
        lines["held at a bound"] = "Held at a bound: {}"
    return [
        line.format(some([variable.name for variable in found[reason][:SHOWN]], len(found[reason])))
        for reason, line in lines.items()
        if found[reason]
    ]


def _rounded(value: float | None, error: float) -> str:
    """With six digits, or as many more as its error needs."""
    if value is None:
        return "None"
    digits = math.log10(abs(value) / error) + 3 if 0 < error < abs(value) else 0
    return f"{value:.{min(max(int(digits), 6), 16)}g}"


def _correlations(fit: FittedModel, variables: list[Any]) -> list[str]:
    matrix = fit.covariance(variables, 1.0)
    deviations = np.sqrt(matrix.diagonal())
    matrix = np.triu(matrix / np.outer(deviations, deviations), 1)
    most = TIED if len(fit.linear.active.rows) else math.inf
    pairs = np.argwhere((abs(matrix) >= STRONG) & (abs(matrix) < most)).tolist()
    pairs = sorted(pairs, key=lambda pair: -abs(matrix[tuple(pair)]))[:LINES]
    lines = [
        f"  {matrix[i, j]:+.4f}  {variables[i].name} and {variables[j].name}" for i, j in pairs
    ]
    return ["Strong correlations:", *lines] if lines else []


def _outliers(fit: FittedModel, variance: float | None) -> list[str]:
    found = fit.linear.outlying(variance)
    lines = [f"  {size:7.3g}  {fit.residual(k)}" for k, size in found[:LINES]]
    lines += [f"  and {len(found) - LINES} more"] * (len(found) > LINES)
    return ["Residuals that stand out, in standard deviations:", *lines] if lines else []


def _cautions(fit: FittedModel, variance: float) -> list[str]:
    linear, lines = fit.linear, []
    if flaw := fit.model.flaw(fit.point):
        lines.append(f"these values are not feasible: {flaw}")
    if (distance := linear.distance_to_minimum()) ** 2 > FAR**2 * variance > 0:
        steps = distance / math.sqrt(variance)
        lines.append(f"these values are about {steps:.2g} standard errors from a minimum")
    if linear.inliers < min(FEW, (fit.dof or 0) / 4):
        lines.append(
            "few residuals are within the scale of their loss, so the errors are unreliable"
        )
    return [f"Warning: {line}." for line in lines]
