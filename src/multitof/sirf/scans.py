"""SIRF's sinograms and models as a scan, and the scatter estimate for them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sirf import STIR

from multitof.corrections.correct import correct, response_of
from multitof.corrections.scatter.model import ScatterModel
from multitof.errors import InputError, naming
from multitof.forward.sinograms import SinogramModel
from multitof.geometry.attenuation import check_attenuation
from multitof.geometry.grid import Image
from multitof.model.classes import TimingClass
from multitof.model.sinograms import Sinogram, SinogramScan, sum_of_present
from multitof.physics.materials import check_energy_resolution, check_energy_window
from multitof.sirf.containers import as_list, check_container, filled_like, grid_of, header_of, sinogram_of
from multitof.sirf.models import KernelAcquisitionModel
from multitof.support.arrays import finite_array, ratio
from multitof.support.digest import digest

_MM_PER_CM = 10


def as_scan(
    data: Sequence[STIR.AcquisitionData], models: Sequence[KernelAcquisitionModel],
    attenuation: STIR.ImageData | None = None,
) -> SinogramScan:  # fmt: skip
    """Sinograms and their models, in the form that `multitof.calibrate` and `multitof.check` take.

    Args:
        data: One sinogram per class, fastest first.
        models: One set-up `KernelAcquisitionModel` per class. They must share their sensitivity factors.
        attenuation: The attenuation image behind those factors, in 1/cm.
    """
    data, models = as_list(data), as_list(models)
    if not models or len(data) != len(models) or not all(isinstance(m, KernelAcquisitionModel) for m in models):
        raise InputError("give one sinogram and one KernelAcquisitionModel per class")
    set_up, factors = models[0]._ready(), models[0]._factors
    if not set_up.header.is_cylindrical:
        raise InputError("the scanner is not cylindrical, so multitof does not know where its lines are")
    if any(model.asm is not models[0].asm and digest(model._factors) != digest(factors) for model in models):
        raise InputError("the models must share their sensitivity factors")
    additive = [_constant_term(model) for model in models]
    layouts = [model._ready().layout for model in models]
    zeros = [
        Sinogram(each, lambda _, segment: np.zeros(set_up.layout.block_shape(segment), np.float32)) for each in layouts
    ]
    whole = sum(model.fraction for model in models)
    return SinogramScan(
        counts=[sinogram_of(f"data[{index}]", item, layouts[index]) for index, item in enumerate(data)],
        classes=[TimingClass(model._kernel, model.fraction / whole) for model in models],
        grid=set_up.grid,
        mult_factors=factors,
        additive=[term or zero for term, zero in zip(additive, zeros, strict=True)] if any(additive) else None,
        attenuation_per_mm=None if attenuation is None else _per_mm(attenuation),
        **header_of(data[0]).energies(),
    )


def _constant_term(model: KernelAcquisitionModel) -> Sinogram | None:
    """a + b / m."""
    (additive, background), factors = model._offsets(layout := model._ready().layout), model._factors
    if background is not None and factors is not None:
        counts = background
        background = Sinogram(layout, lambda *index: ratio(counts.amounts(*index), factors.amounts(*index)))
    return sum_of_present([additive, background])


def _per_mm(attenuation: STIR.ImageData) -> Image:
    check_container("attenuation", attenuation, STIR.ImageData)
    image = Image(attenuation.as_array() / _MM_PER_CM, grid_of(attenuation))
    with naming("attenuation, in 1/cm"):
        check_attenuation(image)
    return image


def additive_terms(
    data: Sequence[STIR.AcquisitionData], models: Sequence[KernelAcquisitionModel], attenuation: STIR.ImageData, *,
    activity: STIR.ImageData | None = None, multiple_scatter: bool = True,
    energy_window_kev: tuple[float, float] | None = None, energy_resolution: float | None = None,
) -> list[STIR.AcquisitionData]:  # fmt: skip
    """Each class's additive term with its TOF scatter added, to pass to `set_additive_term`.

    Args:
        data, models, attenuation: As for `as_scan`. The models' additive and background terms are taken as the
            randoms, so call this once.
        activity: Simulate the scatter of this image. By default it is estimated from `data`, and scaled to them.
        multiple_scatter: With `activity`, turn it off for single scatter alone, as STIR simulates.
        energy_window_kev: (lowest, highest), in place of the header's.
        energy_resolution: The FWHM at 511 keV over 511 keV, in place of the header's.
    """
    models = as_list(models)
    scan = as_scan(data, models)
    scan = replace(scan, attenuation_per_mm=(per_mm := _per_mm(attenuation)))
    if energy_window_kev is not None:
        scan = replace(scan, energy_window_kev=check_energy_window(energy_window_kev))
    if energy_resolution is not None:
        scan = replace(scan, energy_resolution=check_energy_resolution(energy_resolution))
    if activity is not None:
        terms = _simulated(scan, per_mm, activity, multiple_scatter, sum(model.fraction for model in models))
    elif not multiple_scatter:
        raise InputError("measured data hold multiple scatter, so multiple_scatter=False needs an activity image")
    else:
        terms = list(correct(scan).additive or ())
    results = []
    for model, term in zip(models, terms, strict=True):
        values = term.to_array()
        if (background := model._offsets(term.layout)[1]) is not None:  # It stays in the model.
            values -= ratio(
                background.to_array(), np.ones(1) if scan.mult_factors is None else scan.mult_factors.to_array()
            )
        results.append(filled_like(model.acq_templ, np.maximum(values, 0)))
    return results


def _simulated(
    scan: SinogramScan, per_mm: Image, activity: STIR.ImageData, multiple: bool, scale: float
) -> list[Sinogram]:
    check_container("activity", activity, STIR.ImageData)
    source = Image(finite_array("activity", activity.as_array(), non_negative=True), grid_of(activity))
    model = SinogramModel(scan)
    table = ScatterModel(per_mm, model.detectors, response_of(model), multiple).scatter_of(source)
    return list(model.with_scatter(table.times(scale)).additive or ())
