"""What is measured on a case. Each part gives a record that JSON can hold."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import multitof as mt
from trial.images import default_image, deviations, region_means, worst
from trial.mistakes import MISTAKES, is_timed, spoilt


@lru_cache(1)
def _corrected(case):
    """The scan, and its regions' means."""
    return (scan := mt.correct(case.raw)), region_means(scan, case)


def image(case):
    return default_image(case.trues, case)


def corrections(case):
    return {"deviations": deviations(_corrected(case)[1], region_means(case.trues, case))}


def alarms(case):
    return {"kinds": [finding.kind for finding in mt.check(_corrected(case)[0])]}


def mistake(case):
    """The seeds take the mistakes in turn. `moved` is the most that this one moves a warm region."""
    name = list(MISTAKES)[case.seed % len(MISTAKES)]
    scan, moved = spoilt(case.raw, name), 1.0
    with suppress(mt.InputError):
        moved = worst(deviations(region_means(scan, case), _corrected(case)[1]))
    return {"name": name, "moved": moved, "kinds": [finding.kind for finding in mt.check(scan)]}


def widths(case):
    """The fitted FWHMs' relative errors, from the raw scan and one wrong guess for all classes."""
    true = case.raw.classes
    guess = [replace(item, kernel=mt.GaussianKernel(700)) if is_timed(item) else item for item in true]
    fitted, doubts = _calibrated(replace(case.raw, classes=guess))
    timed = [label for label, item in enumerate(true) if is_timed(item)]
    errors = [_fwhm_mm(fitted[k].kernel) / _fwhm_mm(true[k].kernel) - 1 for k in timed]
    return {"errors": errors, "doubts": [doubts[k] for k in timed]}


def _calibrated(scan):
    """The classes, and the uncertainties that the command prints."""
    from multitof.calibration.calibrate import fit_calibration

    found = fit_calibration(scan, False, False)
    return found.classes, found.errors


def _fwhm_mm(kernel):
    """That of a Gaussian with the same quartiles."""
    return float(kernel.quantile_mm(0.75) - kernel.quantile_mm(0.25)) / 1.34898 * math.sqrt(8 * math.log(2))


PARTS = {part.__name__: part for part in (image, corrections, alarms, mistake, widths)}
