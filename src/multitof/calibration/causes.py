"""The search for the change to the model that explains a misfit."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from multitof.calibration.findings import Finding
from multitof.calibration.misfit import Misfit
from multitof.errors import InputError
from multitof.forward.sample import Sample

# A usual mistake: a value that is off by this factor, or a length by this share of the scanner's.
USUAL_FACTOR, USUAL_SHIFT = 1.5, 0.1
_FINALISTS, _REFINEMENTS = 3, 2
# A cause explains a misfit if it leaves less than this share of it. Each fitted number must win a further share of
# the excess over noise. A share of the noise too would keep out the true cause wherever noise is most of what is left.
_LEFT, _COST_PER_NUMBER = 0.6, 0.2
# A rival is named too, unless it costs this many times as much.
_AS_GOOD = 1.15
# In usual mistakes. A cause that hardly moves the misfit would step to sizes that overflow.
_LONGEST_STEP = 3.0


@dataclass(frozen=True, eq=False)
class Cause:
    """A family of changes to the model.

    Attributes:
        subject: The part of the model, as a noun.
        change: From its numbers to the changed sample. One unit of each is a usual mistake.
        finding: What to tell the user, for the numbers that fit.
        starts: The numbers to try first. Only the best of them is improved on.
        free: How many of the numbers, from the first on, are fitted.
        is_from_model: Whether it is the model as it stands while all its numbers are 0.
        mistaken: For a change that is read off one comparison and so has no numbers, the sample with a usual mistake.
    """

    subject: str
    change: Callable[[np.ndarray], Sample]
    finding: Callable[[np.ndarray], Finding]
    starts: Sequence[Sequence[float]] = ((),)
    free: int = 0
    is_from_model: bool = True
    mistaken: Callable[[], Sample] | None = None


class Fitted(NamedTuple):
    cause: Cause
    numbers: np.ndarray
    misfit: Misfit

    @property
    def cost(self) -> float:
        numbers = self.cause.free + np.count_nonzero(self.numbers[self.cause.free :]) + bool(self.cause.mistaken)
        return float(np.linalg.norm(self.misfit.residuals)) + _COST_PER_NUMBER * numbers * self.misfit.excess


def best_cause(misfit: Misfit, causes: Iterable[Cause]) -> tuple[Finding, Misfit] | None:
    """With the misfit that it leaves. None if no cause explains the misfit."""
    fits = []
    for cause in causes:
        if starts := [fit for start in cause.starts if (fit := _tried(misfit, cause, np.array(start, float)))]:
            fits.append(_improved(misfit, min(starts, key=lambda fit: fit.cost)))
    for _ in range(_REFINEMENTS):
        fits = sorted(fits, key=lambda fit: fit.cost)[:_FINALISTS]
        fits = [fit for fit in fits if _LEFT * fit.cost < fits[0].cost]
        if len(fits) == 1 and fits[0].misfit.size < 1:
            break
        fits = [_improved(misfit, fit) for fit in fits]
    fits = [fit._replace(misfit=fit.misfit.settled()) for fit in fits]
    best = min(fits, key=lambda fit: fit.cost, default=None)
    if best is None or best.misfit.size > max(_LEFT * misfit.size, min(1, (1 + _LEFT) / 2 * misfit.size)):
        return None
    finding = best.cause.finding(best.numbers)
    close = [
        fit for fit in fits if fit.cost < _AS_GOOD * best.cost and fit.cause.finding(fit.numbers).kind != finding.kind
    ]
    if close:
        rivals = " or ".join(fit.cause.subject for fit in close)
        finding = replace(finding, cause=f"{finding.cause}; a mistake in {rivals} would fit about as well")
    return finding, best.misfit


def would_show(misfit: Misfit, cause: Cause) -> bool:
    """Whether these data can tell the model from one with a usual mistake of this kind, made either way."""
    if cause.mistaken:
        return misfit.under(cause.mistaken()).size > 1
    mistakes = np.array(cause.starts, float)
    if _is_model(cause, mistakes[0]):
        moves = np.eye(mistakes.shape[1])[: cause.free]
        mistakes = np.concatenate([moves, -moves])
    return all((fit := _tried(misfit, cause, numbers)) is None or fit.misfit.size > 1 for numbers in mistakes)


def _is_model(cause: Cause, numbers: np.ndarray) -> bool:
    return cause.free > 0 and cause.is_from_model and not numbers.any()


def _tried(misfit: Misfit, cause: Cause, numbers: np.ndarray) -> Fitted | None:
    """A change under which no image can be made explains nothing."""
    with suppress(InputError):
        changed = misfit if _is_model(cause, numbers) else misfit.under(cause.change(numbers))
        if np.isfinite(changed.residuals).all():
            return Fitted(cause, numbers, changed)
    return None


def _improved(misfit: Misfit, fit: Fitted) -> Fitted:
    """One step of Gauss and Newton, if that is better. Slopes are taken over half a unit, which averages the noise."""
    cause, residuals = fit.cause, fit.misfit.residuals
    moves = np.eye(len(fit.numbers))[: cause.free] / 2
    beside = [each for move in moves if (each := _tried(misfit, cause, fit.numbers + move))]
    if not beside or len(beside) < len(moves):
        return fit
    slopes = np.array([each.misfit.residuals - residuals for each in beside])
    step = np.linalg.solve(slopes @ slopes.T + 1e-3 * np.eye(len(moves)), -slopes @ residuals) @ moves
    stepped = _tried(misfit, cause, fit.numbers + step / max(1, np.abs(step).max() / _LONGEST_STEP))
    return min([fit, *beside, *filter(None, [stepped])], key=lambda each: each.cost)
