"""How large each group of shared terms may be, before the events have their say.

No prior has a unit. A group is presumed to matter about as much as the stated model misses by.
That also sets how wide an ellipse becomes for errors that the events cannot show.
"""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.evidence import (
    DECISIVE,
    Evidence,
    WidthPrior,
    log_bayes_factors,
)
from geoloc_core.calibration.from_events.normal_equations import NormalEquations
from geoloc_core.interfaces.problem import Problem

# Of the speed, or of the array's size. More would be another medium or another array.
_LARGEST_SHARE = 0.15
# A term's effect on the values: the least that matters in sigmas, and the most in misfits.
_LEAST_EFFECT, _MOST_EFFECT = 0.1, 30.0
# In m/s. No medium that carries a faster signal moves enough to matter, so it takes proof.
_FASTEST_SOUND = 2e4
# A suspect alone explains this share of what its whole group can, as each of two bad ones would.
_SUSPECT_SHARE, _MOST_SUSPECTS = 0.4, 3


def width_priors(
    problem: Problem,
    slices: dict[str, slice],
    size: float,
    equations: NormalEquations,
    misfit: float,
) -> dict[str, WidthPrior]:
    """`misfit` is the stated model's, in sigmas of the noise that weighs the `equations`."""
    speed = float(np.nanmedian(problem.sites["speed"])) if "speed" in problem.sites else 0.0
    limits = {"speed": 1.0, "wind": speed, "position": size, "height": size, "scale": 1.0}
    counts, priors = np.bincount(equations.model.column, minlength=len(problem.free)), {}
    for name, own in slices.items():
        if not (total := equations.effects[own].sum()) > 0:
            continue
        group, _, kind = name.partition(":")
        named = [i for i, k in enumerate(problem.measurements) if k.name == kind or not kind]
        unit = np.sqrt(counts[named].sum() / total)
        typical = unit * max(misfit, 1)
        most = min(_MOST_EFFECT * typical, _LARGEST_SHARE * limits.get(group, np.inf))
        odds = -2 * DECISIVE if group == "wind" and speed > _FASTEST_SOUND else 0.0
        priors[name] = WidthPrior.between(_LEAST_EFFECT * unit, typical, most).favoured(odds)
    stated = np.nan_to_num(0.0 if problem.position_sigmas is None else problem.position_sigmas)
    if "position" in priors and (stated > 0).any():
        priors["position"] = surveyed(stated)
    return priors


def surveyed(sigmas: Array) -> WidthPrior:
    """A stated survey error is the least that there is."""
    least = float(np.median(sigmas[sigmas > 0]))
    prior = WidthPrior.between(least, least, _MOST_EFFECT * least)
    prior.log_weights[0] = -np.inf
    return prior


def with_suspects(
    evidence: Evidence, priors: dict[str, WidthPrior], variances: dict[str, float], stations: int
) -> dict[str, WidthPrior]:
    """The priors, led by a group of its own for each station that is far worse than the rest.

    One width for all would spread a single misplaced sensor's error over the whole array.
    The new groups are added to `evidence.slices`.
    """
    suspects: dict[str, WidthPrior] = {}
    for name in (name for name in priors if name.startswith(("bias", "position"))):
        own = evidence.slices[name]
        information, gradient = evidence.marginal(
            name, {n: v for n, v in variances.items() if "@" not in n}
        )
        parts = len(gradient) // stations
        # One station's errors are as large as all stations' would be together.
        widths = priors[name].variances * stations
        information = information + np.eye(len(gradient)) / widths[-1]
        for _ in range(min(_MOST_SUSPECTS, stations // 4)):
            blocks = np.einsum("sisj->sij", information.reshape(stations, parts, stations, parts))
            pulls = gradient.reshape(stations, parts, 1)
            explained = (pulls * np.linalg.solve(blocks, pulls)).sum(axis=(1, 2))
            worst, everything = (
                int(explained.argmax()),
                gradient @ np.linalg.solve(information, gradient),
            )
            if explained[worst] < max(_SUSPECT_SHARE * everything, 10 * DECISIVE):
                break
            place = slice(worst * parts, (worst + 1) * parts)
            evidence.slices[f"{name}@{worst}"] = slice(
                own.start + place.start, own.start + place.stop
            )
            # Setting the worst aside makes the rest look better than they are, so it takes proof.
            log_weights = np.append(0, priors[name].log_weights[1:] - np.log(stations) - DECISIVE)
            suspects[f"{name}@{worst}"] = WidthPrior(widths, log_weights)
            gain = np.linalg.solve(blocks[worst], information[place]).T
            gradient = gradient - gain @ gradient[place]
            information = (
                information - gain @ information[place] + np.eye(len(gradient)) / widths[-1]
            )
    return suspects | priors


def may_vary(priors: dict[str, WidthPrior]) -> bool:
    return "speed" in priors or "scale" in priors


def variation(
    information: Array, gradient: Array, priors: dict[str, WidthPrior], start: Array
) -> Array:
    """The variances of speed and wind from epoch to epoch.

    `information` and `gradient` are each epoch's. A condition varies only if that is decisive.
    """
    variances = start.copy()
    first = "speed" if "speed" in priors else "scale"
    for name, own, other in ((first, [0], [1, 2]), ("wind", [1, 2], [0])):
        if name not in priors or len(gradient) < 2:
            continue
        widths = np.sqrt(variances[other])
        coupling = information[:, other][:, :, own] * widths[:, None]
        system = np.eye(len(other)) + information[:, other][:, :, other] * np.outer(widths, widths)
        solved = np.linalg.solve(system, coupling).swapaxes(1, 2)
        eigenvalues, axes = np.linalg.eigh(information[:, own][:, :, own] - solved @ coupling)
        pull = gradient[:, own] - np.einsum("eij,ej->ei", solved, widths * gradient[:, other])
        along = np.einsum("eij,ei->ej", axes, pull)
        scores = priors[name].log_weights + log_bayes_factors(
            eigenvalues, along, priors[name].variances
        )
        evidence = float(np.logaddexp.reduce(scores[1:]))
        variances[own] = priors[name].variances[scores.argmax()] if evidence > DECISIVE else 0.0
        # Ranges err by path, and for an emitter that moves that passes for a slight change of
        # scale. So a change must outweigh the noise.
        if name == "scale" and variances[0] < priors[name].variances[1] / _LEAST_EFFECT**2:
            variances[0] = 0.0
    return variances
