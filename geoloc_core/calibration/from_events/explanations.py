"""From the evidence to one answer: what moves the fixes, and what only widens their ellipses."""

from collections.abc import Collection

import numpy as np

from geoloc_core.calibration.from_events.evidence import (
    DECISIVE,
    PROBABLE,
    Averaged,
    Evidence,
    WidthPrior,
)

STRUCTURE = DECISIVE + 1
"""The log Bayes factor that shared terms need, with one more for their widths being fitted."""
# Log odds. An array that is wrong in one way is likely to be wrong in others: 4 to 1.
_ONE_FAULT_MORE = 1.4
# Real ranges bend with their paths, which can pass for a stretch of several survey errors.
_DWARFS = 20


def explained(
    evidence: Evidence,
    priors: dict[str, WidthPrior],
    likeliest: dict[str, float],
    paths: Collection[str],
    size: float,
) -> tuple[Averaged, bool]:
    """The posterior, and whether shared terms explain decisively more than the `paths` alone can.

    `likeliest` are the groups' variances, and `size` is the array's.
    """
    by_paths = evidence.likeliest({name: priors[name] for name in paths}, {})
    everything = evidence.log_bayes_factor(likeliest)
    if everything > STRUCTURE:
        priors = {name: prior.favoured(_ONE_FAULT_MORE) for name, prior in priors.items()}
    mean, covariance, variances, chances = averaged = evidence.averaged(priors, likeliest)
    if not everything - evidence.log_bayes_factor(by_paths) > STRUCTURE:
        # A hunch widens the ellipses, and moves nothing.
        return Averaged(
            0 * mean, covariance + np.outer(mean, mean), variances | by_paths, chances
        ), False

    # Ranges that are too long fit exactly as a larger array does, so only priors choose. Unless
    # it dwarfs the survey's errors, their scale is a hunch too.
    if "scale" in priors and chances.get("position", 0) > PROBABLE:
        stretch = abs(mean[evidence.slices["scale"]][0]) * size
        if stretch < _DWARFS * np.sqrt(variances["position"]):
            others = {name: prior for name, prior in priors.items() if name != "scale"}
            plain = evidence.averaged(others, likeliest | {"scale": 0.0})
            apart = mean - plain.mean
            return plain._replace(covariance=covariance + np.outer(apart, apart)), True
    return averaged, True
