"""Data terms from SIRF data and models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from sirf import STIR

from multitof.errors import InputError, naming
from multitof.forward.filled_bins import find_filled_bins
from multitof.forward.sinograms import sinogram_term
from multitof.geometry.grid import ImageGrid
from multitof.likelihood.operators import IDENTITY, ImageOperator, self_adjoint
from multitof.likelihood.term import DataTerm, Problem, thin
from multitof.model.classes import TimingClass, check_fractions, resolve_classes
from multitof.model.kernels import mix
from multitof.model.sinograms import Sinogram, sum_of_present, summed
from multitof.projectors.backend import Backend
from multitof.projectors.sinogram import SinogramProjector
from multitof.sirf.containers import check_container, filled_like, grid_of, header_of, layout_of, sinogram_of
from multitof.sirf.models import KernelAcquisitionModel
from multitof.support.arrays import add_up, finite_array, ratio, total
from multitof.support.digest import digest


@dataclass(frozen=True, eq=False)
class ModelTerm:
    """See `DataTerm`. Dense counts whose mean is `share` times the sum of any SIRF models' `forward`."""

    models: Sequence[STIR.AcquisitionModel]
    counts: np.ndarray
    image: STIR.ImageData
    subset: tuple[int, int] = (0, 1)
    share: float = 1.0
    operator: ImageOperator = IDENTITY

    @cached_property
    def sensitivity(self) -> np.ndarray:
        return self._backward(np.full_like(self.counts, self.share))

    @cached_property
    def _views(self) -> np.ndarray | slice:
        """A projector's symmetries decide which views make up its subsets, so ask it."""
        if self.subset[1] == 1:
            return slice(None)
        linear = self.models[0].get_linear_acquisition_model()
        return linear.forward(self.image.get_uniform_copy(1), *self.subset).as_array().any(axis=(0, 1, 3))

    @property
    def total_counts(self) -> float:
        return total(self.counts[:, :, self._views])

    def em_backprojection(self, image: np.ndarray) -> np.ndarray:
        return self._backward(ratio(self.counts, self._forward(image)))

    def log_likelihood(self, image: np.ndarray) -> float:
        means = self.share * self._forward(image)[:, :, self._views]
        return total(self.counts[:, :, self._views] * np.log(np.where(means > 0, means, 1)) - means)

    def through(self, operator: ImageOperator) -> "ModelTerm":
        return replace(self, operator=self.operator.after(operator))

    def subsets(self, count: int) -> list["ModelTerm"]:
        if count > self.counts.shape[2]:
            raise InputError(f"subsets: {count} is more than the sinogram's {self.counts.shape[2]} views")
        return [self] if count == 1 else [replace(self, subset=(first, count)) for first in range(count)]

    def batches(self, count: int) -> list[Callable[[np.ndarray], np.ndarray]]:
        return [part.em_backprojection for part in self.subsets(count)]

    def split(self, share: float, rng: np.random.Generator) -> tuple["ModelTerm", "ModelTerm"]:
        held = thin(self.counts, share, rng)
        kept = replace(self, counts=self.counts - held, share=self.share * (1 - share))
        return kept, replace(self, counts=held, share=self.share * share)

    def _forward(self, image: np.ndarray) -> np.ndarray:
        source = filled_like(self.image, self.operator.forward(image))
        return add_up(model.forward(source, *self.subset).as_array() for model in self.models)

    def _backward(self, values: np.ndarray) -> np.ndarray:
        images = (model.backward(filled_like(model.range_geometry(), values), *self.subset) for model in self.models)
        return self.operator.adjoint(add_up(image.as_array() for image in images))


def sirf_problem(
    data: Sequence[STIR.AcquisitionData], models: Sequence[STIR.AcquisitionModel], image: STIR.ImageData | None, *,
    mixed: bool, confusion: ArrayLike | None, backend: Backend,
) -> tuple[Problem, STIR.ImageData]:  # fmt: skip
    """One term per class or, if `mixed`, one for the sum of the data. Also returns an image template."""
    if not data or not models or (len(data) != len(models) and not (mixed and 1 in (len(data), len(models)))):
        raise InputError(f"there are {len(data)} sinograms for {len(models)} models; give one of each per class")
    image = _common_image(models, image)
    grid, counts = grid_of(image), _counts(data, models)
    if confusion is not None:
        models = _relabelled(models, confusion)
    if len(models) > 1 and all(isinstance(model, KernelAcquisitionModel) for model in models):
        check_fractions([model.fraction for model in models], len(models), "the models' fractions")
    if mixed:
        if len({item.layout.tof_bins for item in counts}) > 1:
            raise InputError("TOFMixMLEM cannot add sinograms with TOF to one without; use TOFDecompMLEM")
        terms = [_term(summed(counts), models, image, grid, backend)]
    else:
        terms = [_term(y, [model], image, grid, backend) for y, model in zip(counts, models, strict=True)]
    seen = np.array([total(term.sensitivity) for term in terms])
    return Problem(terms, grid, tuple((seen / (seen.sum() or 1)).tolist()), range(len(terms))), image


def _common_image(models: Sequence[STIR.AcquisitionModel], image: STIR.ImageData | None) -> STIR.ImageData:
    for index, model in enumerate(models):
        if not isinstance(model, STIR.AcquisitionModel):
            raise InputError(f"models[{index}] must be a SIRF acquisition model, not a {type(model).__name__}")
        if model.acq_templ is None and not model.const:
            raise InputError(f"models[{index}]: call set_up(acquisition_data, image) on it first")
        domain = model.domain_geometry()
        image = domain if image is None else image
        check_container("the image", image, STIR.ImageData)
        if not grid_of(domain).matches(grid_of(image)):
            raise InputError(f"models[{index}] was set up for {grid_of(domain)}, but the image has {grid_of(image)}")
    return image


def _counts(data: Sequence[STIR.AcquisitionData], models: Sequence[STIR.AcquisitionModel]) -> list[Sinogram]:
    layouts = [
        model._ready().layout if isinstance(model, KernelAcquisitionModel) else layout_of(model.range_geometry())
        for model in models
    ]
    with_tof, counts = max(layouts, key=lambda layout: layout.tof_bins), []
    for index, layout in enumerate(layouts):
        with naming(f"models[{index}]"):
            with_tof.check_matches(layout, may_lack_tof=len(data) == len(models))
    for index, item in enumerate(data):
        layout = layouts[index if len(data) == len(models) else 0]
        counts.append(sinogram_of(f"data[{index}]", item, layout))
        if item.dimensions()[2] != header_of(item).layout.total_views and all(item is not m.acq_templ for m in models):
            with naming(f"data[{index}]"):
                layout.check_matches(layout_of(item))
    return counts


def _relabelled(models: Sequence[STIR.AcquisitionModel], confusion: ArrayLike) -> list[KernelAcquisitionModel]:
    if not all(isinstance(model, KernelAcquisitionModel) for model in models):
        raise InputError("a confusion matrix needs KernelAcquisitionModels, whose kernels can be mixed")
    classes = resolve_classes([TimingClass(model._kernel, model.fraction) for model in models], [], confusion)
    return [model._with_class(item.kernel, item.fraction) for model, item in zip(models, classes, strict=True)]


def _term(
    counts: Sinogram, models: Sequence[STIR.AcquisitionModel], image: STIR.ImageData, grid: ImageGrid, backend: Backend
) -> DataTerm:
    if not _has_fast_route(models):
        if backend.name != "numba":
            raise InputError("backend and device apply only to KernelAcquisitionModels on our own projector")
        return ModelTerm(models, finite_array(counts.name, counts.to_array(), non_negative=True), image)
    first, fractions = models[0], [model.fraction for model in models]
    additive, background = zip(*(model._offsets(counts.layout) for model in models), strict=True)
    bins = find_filled_bins(counts, first._factors, sum_of_present(additive), sum_of_present(background))
    term = sinogram_term(
        bins, grid, mix([model._kernel for model in models], fractions), sum(fractions), backend, as_stir=True
    )
    if first._processor is None:
        return term
    if backend.gpu is not None:
        raise InputError("a SIRF image processor runs on the CPU; use psf_fwhm_mm on a GPU")
    return term.through(self_adjoint(first._process))


def _has_fast_route(models: Sequence[STIR.AcquisitionModel]) -> bool:
    """Models merge into one mixed kernel only if they share their factors and processor."""
    return all(
        isinstance(model, KernelAcquisitionModel)
        and isinstance(model._ready().projector, SinogramProjector)
        and model._processor is models[0]._processor
        and (model.asm is models[0].asm or digest(model._factors) == digest(models[0]._factors))
        for model in models
    )
