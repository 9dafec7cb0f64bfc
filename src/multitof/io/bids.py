"""The PET-BIDS sidecar of an image. It has the keys that a reconstruction knows, and the user adds the tracer's."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from multitof.io.images import beside
from multitof.model.frames import Frame
from multitof.model.scan import Scan
from multitof.physics.isotopes import decays_per_bq
from multitof.support.atomic import PathLike, write_text
from multitof.support.version import __version__


def sidecar_of(scan: Scan, frames: Sequence[Frame], settings: Mapping[str, Any]) -> dict[str, Any]:
    is_absolute, isotope, filter_mm = settings["units"] is not None, scan.isotope, settings["post_filter_fwhm_mm"]
    parameters = _parameters(settings)
    keys = {
        "ManufacturersModelName": scan.scanner.name or None,
        "Units": "Bq/mL" if is_absolute else "arbitrary",
        "TracerRadionuclide": (isotope and isotope.name.replace("-", "")) or None,
        "ScanStart": 0,
        "FrameTimesStart": [frame.start_s for frame in frames],
        "FrameDuration": [round(frame.duration_s, 9) for frame in frames],
        "AcquisitionMode": "list mode",
        "ImageDecayCorrected": is_absolute,
        "ImageDecayCorrectionTime": 0,
        "DecayCorrectionFactor": [f.duration_s / decays_per_bq(isotope, *f) for f in frames]
        if is_absolute and isotope
        else None,
        "ReconMethodName": _method_name(settings),
        "ReconMethodImplementationVersion": __version__,
        "ReconMethodParameterLabels": list(parameters),
        "ReconMethodParameterUnits": ["mm" if label.endswith("_mm") else "none" for label in parameters],
        "ReconMethodParameterValues": list(parameters.values()),
        "ReconFilterType": _filter_name(settings),
        "ReconFilterSize": filter_mm or None,
        "AttenuationCorrection": "none" if scan.attenuation_per_mm is None else "attenuation map at 511 keV",
    }
    return {key: value for key, value in keys.items() if value is not None}


def _method_name(settings: Mapping[str, Any]) -> str:
    parts = [f"multitof {settings['method']}"]
    if prior := settings["prior"] or (settings["rdp_strength"] and "rdp"):
        parts.append(f"prior {prior if isinstance(prior, str) else prior['type']}")
    extras = {
        "psf_fwhm_mm": "Gaussian resolution model",
        "guide": "anatomical guide",
        "initial": "given start image",
        "support": "support mask",
        "attenuation_weighting": "attenuation weighting",
    }
    return ", ".join(parts + [name for key, name in extras.items() if settings[key]])


def _parameters(settings: Mapping[str, Any]) -> dict[str, float]:
    counts = {"iterations": 1 if settings["self_tune"] else settings["iterations"], "subsets": settings["subsets"]}
    others = ("rho", "kappa", "m1", "m2", "prior_strength", "rdp_strength", "psf_fwhm_mm")
    return counts | {name: settings[name] for name in others if settings[name]}


def _filter_name(settings: Mapping[str, Any]) -> str:
    if settings["self_tune"]:
        return "self-tuned sum of Gaussians" + " and an anatomical bilateral filter" * bool(settings["guide"])
    return "Gaussian" if settings["post_filter_fwhm_mm"] else "none"


def write_sidecar(image_path: PathLike, keys: Mapping[str, Any]) -> None:
    write_text(beside(image_path, ".json"), json.dumps(keys, indent=2, default=lambda number: number.item()) + "\n")
