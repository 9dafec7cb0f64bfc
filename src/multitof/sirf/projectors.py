"""The two ways to compute a model's P: our projector, or STIR's."""

import numpy as np
from sirf import STIR

from multitof.errors import InputError
from multitof.geometry.sinogram import SinogramLayout
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.model.kernels import Kernel, gaussian_components, is_timed
from multitof.model.sinograms import Sinogram
from multitof.sirf.containers import blank_sinogram, filled_like
from multitof.support.arrays import add_up


class StirProjector:
    """STIR's parallelproj projector, once per Gaussian, with the interface of `SinogramProjector`."""

    def __init__(self, header: SinogramHeader, layout: SinogramLayout, image: STIR.ImageData, kernel: Kernel) -> None:
        if not hasattr(STIR, "AcquisitionModelUsingParallelproj"):
            raise InputError('projector="stir" needs a STIR that was built with parallelproj')
        self.layout, self._image = layout, image
        if not is_timed(kernel):
            if layout.tof_bins > 1:
                raise InputError('projector="stir" needs a sinogram without TOF bins for a class without timing')
            self._parts = [(1.0, self._model(header, None))]
            return
        components = gaussian_components(kernel, "STIR's projector", 'projector="multitof"')
        if any(gaussian.shift_ps for _, gaussian in components):
            raise InputError('STIR\'s projector cannot shift a kernel; use projector="multitof"')
        self._parts = [(weight, self._model(header, gaussian.fwhm_ps)) for weight, gaussian in components]

    def _model(self, header: SinogramHeader, fwhm_ps: float | None) -> STIR.AcquisitionModel:
        model = STIR.AcquisitionModelUsingParallelproj()
        model.set_up(blank_sinogram(header, self.layout, fwhm_ps), self._image)
        return model

    def forward(self, image: np.ndarray, views: slice) -> Sinogram:
        source = filled_like(self._image, image)
        values = add_up(weight * model.forward(source).as_array() for weight, model in self._parts)
        return Sinogram.from_array(self.layout, _only(views, values))

    def backward(self, sinogram: Sinogram, views: slice) -> np.ndarray:
        values = _only(views, sinogram.to_array())
        return add_up(
            weight * model.backward(filled_like(model.acq_templ, values)).as_array() for weight, model in self._parts
        )


def _only(views: slice, values: np.ndarray) -> np.ndarray:
    kept = np.zeros_like(values)
    kept[:, :, views] = values[:, :, views]
    return kept
