"""TOF-PET reconstruction for events with several timing kernels.

The names here, and those that `multitof.simulation`, `multitof.measure`, `multitof.evaluation`, `multitof.sirf`,
`multitof.cil` and `multitof.torch` export, are the public interface. All other modules may change.
"""

import multitof.support.compiled_code  # noqa: F401 (it must come before any compiled function)
from multitof import measure
from multitof.calibration.calibrate import calibrate
from multitof.calibration.check import check
from multitof.calibration.findings import Finding
from multitof.conversion import convert
from multitof.corrections.correct import correct
from multitof.errors import InputError, MissingDependencyError, MultitofWarning
from multitof.export import save
from multitof.forward.build import operator
from multitof.geometry.grid import Image, ImageGrid
from multitof.geometry.modules import ModuleLayout
from multitof.geometry.scanner import Scanner
from multitof.io.attenuation import load_attenuation
from multitof.io.classes_file import load_classes, save_classes
from multitof.io.images import load_image, save_image
from multitof.io.interfile.sinogram import load_sinograms
from multitof.io.scanner_file import load_scanner, save_scanner
from multitof.io.scans import load
from multitof.io.templates import template_path
from multitof.model.classes import TimingClass
from multitof.model.events import Events
from multitof.model.kernels import GaussianKernel, HistogramKernel, LaplaceKernel, MixtureKernel
from multitof.model.scan import Scan
from multitof.normalisation.normalise import normalise
from multitof.physics.isotopes import Isotope
from multitof.projectors.listmode import ListModeProjector
from multitof.reconstruction import reconstruct
from multitof.result import Result
from multitof.support.version import __version__

__all__ = [
    "Events",
    "Finding",
    "GaussianKernel",
    "HistogramKernel",
    "Image",
    "ImageGrid",
    "InputError",
    "Isotope",
    "LaplaceKernel",
    "ListModeProjector",
    "MissingDependencyError",
    "MixtureKernel",
    "ModuleLayout",
    "MultitofWarning",
    "Result",
    "Scan",
    "Scanner",
    "TimingClass",
    "__version__",
    "calibrate",
    "check",
    "convert",
    "correct",
    "load",
    "load_attenuation",
    "load_classes",
    "load_image",
    "load_scanner",
    "load_sinograms",
    "measure",
    "normalise",
    "operator",
    "reconstruct",
    "save",
    "save_classes",
    "save_image",
    "save_scanner",
    "template_path",
]
