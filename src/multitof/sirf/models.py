"""SIRF acquisition models with a timing kernel of their own."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sirf import STIR

from multitof.errors import InputError, naming, one_of, positive, whole_number
from multitof.geometry.grid import ImageGrid
from multitof.geometry.sinogram import SinogramLayout
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.model.classes import check_fractions
from multitof.model.kernels import Kernel, is_timed, kernel_or_none, mix
from multitof.model.sinograms import Sinogram
from multitof.projectors.sinogram import SinogramProjector
from multitof.sirf.containers import check_container, filled_like, grid_of, header_of, layout_of, sinogram_of
from multitof.sirf.projectors import StirProjector
from multitof.sirf.sensitivity import factors_of

_EXTRA_LANCZOS_STEPS = 3


@dataclass(frozen=True)
class SetUp:
    """What `set_up` worked out."""

    header: SinogramHeader
    layout: SinogramLayout
    grid: ImageGrid
    projector: SinogramProjector | StirProjector


class KernelAcquisitionModel(STIR.AcquisitionModel):
    """One timing class, eq. (2) of Ote et al.:

        y = S (α G P x + a) + b

    G projects with `kernel`, whatever timing resolution the template's header names, and α is
    `fraction`. S, P, a and b are SIRF's sensitivity model, image processor, additive and background terms.

    Args:
        kernel: The class's TOF kernel, or None for events without timing.
        fraction: Its share of the true coincidences.
        projector: `"multitof"`, `"stir"` for STIR's parallelproj projector, or `"auto"`, which takes
            ours for cylindrical scanners and STIR's for the rest.
    """

    asm: STIR.AcquisitionSensitivityModel | None

    def __init__(self, kernel: Kernel | None, fraction: float = 1.0, *, projector: str = "auto") -> None:
        super().__init__()
        self._kernel = kernel_or_none(kernel)
        self._fraction = positive("fraction", fraction)
        if self._fraction > 1 + 1e-9:
            raise InputError(f"fraction must be at most 1, not {fraction:g}")
        self._route = one_of("projector", projector, ("auto", "multitof", "stir"))
        self._processor: STIR.ImageDataProcessor | None = None
        self._set_up: SetUp | None = None
        self._factors: Sinogram | None = None

    @property
    def kernel(self) -> Kernel | None:
        return self._kernel if is_timed(self._kernel) else None

    @property
    def fraction(self) -> float:
        return self._fraction

    @property
    def handle(self) -> Any:
        """STIR's C++ code uses only the handle and never calls Python, so it would ignore the kernel."""
        raise InputError(
            f"STIR's own reconstructors and objective functions cannot use a {type(self).__name__}. Use "
            "TOFDecompMLEM (with subsets for OSEM), TOFDecompADMM or NegativeLogLikelihood from multitof.cil, "
            "or give STIR a stock model such as AcquisitionModelUsingParallelproj."
        )

    @handle.setter
    def handle(self, _: Any) -> None:
        """The base class's constructor clears the handle."""

    def set_up(self, acq_templ: STIR.AcquisitionData, img_templ: STIR.ImageData) -> None:
        self._check_settable("acq_templ", acq_templ, STIR.AcquisitionData)
        check_container("img_templ", img_templ, STIR.ImageData)
        with naming("acq_templ"):
            header = header_of(acq_templ)
            if is_timed(self._kernel):
                header.layout.require_tof()
            if self._route == "multitof" and not header.is_cylindrical:
                raise InputError('the scanner is not cylindrical; use projector="stir"')
        layout, grid = layout_of(acq_templ), grid_of(img_templ)
        set_up = SetUp(header, layout, grid, self._projector(header, layout, img_templ))
        factors = None if self.asm is None else factors_of(self.asm, acq_templ, header, layout)
        self._offsets(layout)
        self._set_up, self._factors, self.acq_templ, self.img_templ = set_up, factors, acq_templ, img_templ

    def _projector(
        self, header: SinogramHeader, layout: SinogramLayout, image: STIR.ImageData
    ) -> SinogramProjector | StirProjector:
        if self._route == "stir" or not header.is_cylindrical:
            return StirProjector(header, layout, image, self._kernel)
        return SinogramProjector(layout, grid_of(image), self._kernel, as_stir=True)

    def set_additive_term(self, at: STIR.AcquisitionData) -> None:
        self._check_settable("the additive term", at, STIR.AcquisitionData)
        self.at = at

    def set_background_term(self, bt: STIR.AcquisitionData) -> None:
        self._check_settable("the background term", bt, STIR.AcquisitionData)
        self.bt = bt

    def set_image_data_processor(self, processor: STIR.ImageDataProcessor) -> None:
        """As in SIRF, the processor is taken to be its own adjoint."""
        self._check_settable("the image processor", processor, STIR.ImageDataProcessor)
        self._processor = processor

    def set_acquisition_sensitivity(self, asm: STIR.AcquisitionSensitivityModel) -> None:
        self._check_settable("the sensitivity model", asm, STIR.AcquisitionSensitivityModel)
        if self._set_up is not None:
            self._factors = factors_of(asm, self.acq_templ, self._set_up.header, self._set_up.layout)
        self.asm = asm

    def forward(
        self, image: STIR.ImageData, subset_num: int | None = None, num_subsets: int | None = None,
        out: STIR.AcquisitionData | None = None,
    ) -> STIR.AcquisitionData | None:  # fmt: skip
        """The expected counts.

        Args:
            image: The activity.
            subset_num, num_subsets: Only every `num_subsets`-th view, from `subset_num` on.
                The other views hold the constant term.
            out: Gets the result, and None is returned, as in SIRF.
        """
        projection = self._ready().projector.forward(
            self._process(self._image_values("image", image)), self._views(subset_num, num_subsets)
        )
        if out is not None:
            sinogram_of("out", out, self._ready().layout)
        return _deliver(self._mean_counts(self._fraction * projection.to_array()), self.acq_templ, out)

    def backward(
        self, ad: STIR.AcquisitionData, subset_num: int | None = None, num_subsets: int | None = None,
        out: STIR.ImageData | None = None,
    ) -> STIR.ImageData | None:  # fmt: skip
        """The back projection α Pᵀ Gᵀ S.

        Args:
            ad: The sinogram. It may name any timing resolution.
            subset_num, num_subsets: Only every `num_subsets`-th view, from `subset_num` on.
            out: Gets the result, and None is returned, as in SIRF.
        """
        set_up = self._ready()
        weighted = data = sinogram_of("the data", ad, set_up.layout)
        if (factors := self._factors) is not None:
            weighted = Sinogram(set_up.layout, lambda *index: data.block(*index) * factors.amounts(*index))
        if out is not None:
            self._image_values("out", out)
        values = self._fraction * set_up.projector.backward(weighted, self._views(subset_num, num_subsets))
        return _deliver(self._process(values), self.img_templ, out)

    def direct(self, image: STIR.ImageData, out: STIR.AcquisitionData | None = None) -> STIR.AcquisitionData:
        """`forward` of `image` for CIL, which expects `out` back. The model must be linear."""
        result = super().direct(image, out)
        return out if result is None else result

    def adjoint(self, ad: STIR.AcquisitionData, out: STIR.ImageData | None = None) -> STIR.ImageData:
        """`backward` of the sinogram `ad` for CIL, which expects `out` back. The model must be linear."""
        result = super().adjoint(ad, out)
        return out if result is None else result

    def get_additive_term(self) -> STIR.AcquisitionData:
        return self.range_geometry() if self.at is None else self.at

    def get_background_term(self) -> STIR.AcquisitionData:
        return self.range_geometry() if self.bt is None else self.bt

    def get_constant_term(self) -> STIR.AcquisitionData:
        """S a + b."""
        return filled_like(self.acq_templ, self._mean_counts(np.zeros(self._ready().layout.shape, np.float32)))

    def get_linear_acquisition_model(self) -> Self:
        """A constant copy without a and b."""
        linear = copy.copy(self)
        linear.at = linear.bt = None
        linear.const = True
        return linear

    def range_geometry(self) -> STIR.AcquisitionData:
        self._ready()
        return self.acq_templ.get_uniform_copy(0)

    def domain_geometry(self) -> STIR.ImageData:
        self._ready()
        return self.img_templ.get_uniform_copy(0)

    def norm(self, subset_num: int = 0, num_subsets: int = 1, num_iter: int = 2, verb: int = 0) -> float:
        """The norm of the linear part, by Lanczos's method.

        Args:
            subset_num, num_subsets: Only every `num_subsets`-th view, from `subset_num` on.
            num_iter: More iterations refine it from below.
            verb: Ignored; SIRF has it.
        """
        linear, shape = self.get_linear_acquisition_model(), self._ready().grid.shape
        basis, mapped, vector = [], [], np.ones(np.prod(shape))
        for _ in range(whole_number("num_iter", num_iter) + _EXTRA_LANCZOS_STEPS):
            basis.append(vector / np.linalg.norm(vector))
            projection = linear.forward(filled_like(self.img_templ, basis[-1].reshape(shape)), subset_num, num_subsets)
            back: Any = linear.backward(projection, subset_num, num_subsets)
            mapped.append(back.as_array().ravel().astype(np.float64))
            vector = mapped[-1] - (np.array(basis) @ mapped[-1]) @ basis
            if np.linalg.norm(vector) <= 1e-6 * np.linalg.norm(mapped[-1]):
                break
        return float(np.sqrt(max(np.linalg.eigvalsh(np.array(basis) @ np.array(mapped).T)[-1], 0)))

    def _ready(self) -> SetUp:
        if self._set_up is None:
            raise InputError(f"call set_up(acquisition_data, image) on the {type(self).__name__} before using it")
        return self._set_up

    def _with_class(self, kernel: Kernel, fraction: float) -> Self:
        """A set-up copy with another kernel and fraction."""
        old, other = self._ready(), copy.copy(self)
        other._kernel, other._fraction = kernel, fraction
        other._set_up = SetUp(
            old.header, old.layout, old.grid, other._projector(old.header, old.layout, self.img_templ)
        )
        return other

    def _check_settable(self, name: str, value: object, kind: type) -> None:
        if self.const:
            raise RuntimeError(f"cannot set {name} of a const model")
        check_container(name, value, kind)

    def _views(self, subset_num: int | None, num_subsets: int | None) -> slice:
        count = whole_number("num_subsets", self.num_subsets if num_subsets is None else num_subsets)
        first = whole_number("subset_num", self.subset_num if subset_num is None else subset_num, minimum=0)
        if first >= count:
            raise InputError(f"subset_num {first} is not below num_subsets {count}")
        return slice(first, None, count)

    def _image_values(self, name: str, image: STIR.ImageData) -> np.ndarray:
        check_container(name, image, STIR.ImageData)
        if not grid_of(image).matches(grid := self._ready().grid):
            raise InputError(f"{name} has {grid_of(image)}, but the model was set up for {grid}")
        return image.as_array()

    def _process(self, values: np.ndarray) -> np.ndarray:
        if self._processor is None:
            return values
        self._processor.apply(image := filled_like(self.img_templ, values))
        return image.as_array()

    def _offsets(self, layout: SinogramLayout) -> tuple[Sinogram | None, Sinogram | None]:
        """a and b, as they are now."""
        additive, background = (
            None if term is None else sinogram_of(name, term, layout)
            for name, term in (("the additive term", self.at), ("the background term", self.bt))
        )
        return additive, background

    def _mean_counts(self, values: np.ndarray) -> np.ndarray:
        """S (values + a) + b, in place."""
        additive, background = self._offsets(self._ready().layout)
        for sinogram, operation in ((additive, np.add), (self._factors, np.multiply), (background, np.add)):
            if sinogram is not None:
                operation(values, sinogram.to_array(), out=values)
        return values


class MixedKernelAcquisitionModel(KernelAcquisitionModel):
    """Unlabelled events of several classes, eq. (1) of Ote et al.:

        y = S (Σ α_k G_k P x + a) + b

    Args:
        kernels, fractions: Of each class.
        projector: As for `KernelAcquisitionModel`.
    """

    def __init__(self, kernels: Sequence[Kernel], fractions: Sequence[float], *, projector: str = "auto") -> None:
        super().__init__(mix(kernels, check_fractions(fractions, len(kernels)).tolist()), projector=projector)


def _deliver(values: np.ndarray, template: Any, out: Any) -> Any:
    if out is None:
        return filled_like(template, values)
    out.fill(values)
    return None
