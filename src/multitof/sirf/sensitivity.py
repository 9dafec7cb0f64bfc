"""Read the factors out of a SIRF sensitivity model, whatever timing resolution it was made for."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from sirf import STIR
from sirf.Utilities import error as SirfError

from multitof.errors import InputError
from multitof.geometry.sinogram import SinogramLayout
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.model.sinograms import Sinogram
from multitof.sirf.containers import blank_sinogram

# SIRF stores an efficiency of 0 as 1e-20, so that it can be inverted.
_DEAD_BELOW = 1e-19


def factors_of(
    model: STIR.AcquisitionSensitivityModel, template: STIR.AcquisitionData, header: SinogramHeader,
    layout: SinogramLayout,
) -> Sinogram:  # fmt: skip
    """m, without TOF bins unless it depends on them."""
    complaints: list[str] = []
    for used, ones in _containers(template, header, layout, complaints):  # noqa: B007 (the one that fits is used)
        if (complaint := _set_up(model, ones)) is None:
            break
        complaints.append(complaint)
    else:
        raise InputError(
            "the sensitivity model does not fit the sinogram's geometry. For get_subset data, make it "
            f"from the same subset of the factors. STIR says: {complaints[0].strip()}"
        )
    ones.fill(1)
    factors = model.forward(ones).as_array()
    factors[np.abs(factors) < _DEAD_BELOW] = 0
    # A stock model that shares this object expects to find it set up for TOF data.
    _set_up(model, template)
    return Sinogram.from_array(used, factors, "the sensitivity model")


def _containers(
    template: STIR.AcquisitionData, header: SinogramHeader, layout: SinogramLayout, complaints: list[str]
) -> Iterator[tuple[SinogramLayout, STIR.AcquisitionData]]:
    """Sinograms that a sensitivity model may fit, smallest first. `complaints` has STIR's about those so far."""
    plain = layout.without_tof()
    if layout.tof_bins == 1:
        yield plain, template.get_uniform_copy(0)
    # STIR compares timing resolutions only between scanners that both have one, so 0 matches any.
    yield plain, blank_sinogram(header, plain, fwhm_ps=0.0)
    if layout.tof_bins == 1:
        return
    # Factors with TOF bins, even a single one from `rebin`, need their own resolution. Only the complaint reveals it.
    named = re.search(r"TOF timing resolution \(ps\)\s*:=\s*(\S+)", complaints[0])
    is_rebinned = re.match(r"1\s", complaints[0].partition("TOF positions in data: ")[2]) is not None
    used = replace(plain, tof_bin_mm=layout.tof_bins * layout.require_tof()) if is_rebinned else layout
    yield used, blank_sinogram(header, used, float(named[1]) if named else None)
    # STIR compares the bed position exactly, but prints it rounded. Only the template itself has all its digits.
    yield layout, template.get_uniform_copy(0)


def _set_up(model: STIR.AcquisitionSensitivityModel, data: STIR.AcquisitionData) -> str | None:
    """None on success, and otherwise what STIR printed, which is kept off the terminal."""
    sys.stderr.flush()
    terminal, verbosity = os.dup(2), STIR.get_verbosity()
    STIR.set_verbosity(1)
    with tempfile.TemporaryFile() as captured:
        os.dup2(captured.fileno(), 2)
        try:
            model.set_up(data)
        except SirfError:
            captured.seek(0)
            return captured.read().decode(errors="replace")
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
            STIR.set_verbosity(verbosity)
    return None
