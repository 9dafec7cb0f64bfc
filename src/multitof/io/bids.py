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


def sidecar_of(scan: Scan, frames: Sequence[Frame], settings: Mapping[str, Any], iterations: int) -> dict[str, Any]:
    is_absolute, isotope, filter_mm = settings["units"] is not None, scan.isotope, settings["post_filter_fwhm_mm"]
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
        "ReconMethodName": "multitof " + ("self-tuned MLEM" if settings["self_tune"] else settings["algorithm"]),
        "ReconMethodImplementationVersion": __version__,
        "ReconMethodParameterLabels": ["iterations", "subsets"],
        "ReconMethodParameterUnits": ["none", "none"],
        "ReconMethodParameterValues": [iterations, settings.get("subsets") or 1],
        "ReconFilterType": "Gaussian" if filter_mm else "none",
        "ReconFilterSize": filter_mm or None,
        "AttenuationCorrection": "none" if scan.attenuation_per_mm is None else "attenuation map at 511 keV",
    }
    return {key: value for key, value in keys.items() if value is not None}


def write_sidecar(image_path: PathLike, keys: Mapping[str, Any]) -> None:
    write_text(beside(image_path, ".json"), json.dumps(keys, indent=2, default=lambda number: number.item()) + "\n")
