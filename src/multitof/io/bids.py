"""The PET-BIDS sidecar of an image. It has the keys that a reconstruction knows, and the user adds the tracer's."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from multitof.errors import InputError, blaming, naming
from multitof.io.images import beside, image_suffix
from multitof.model.frames import Frame, timeline_in
from multitof.model.scan import Scan
from multitof.support.atomic import PathLike, write_text
from multitof.support.version import __version__

_OWN_KEYS = (
    "Units", "ScanStart", "FrameTimesStart", "FrameDuration", "AcquisitionMode", "ImageDecayCorrected",
    "ImageDecayCorrectionTime", "DecayCorrectionFactor", "ReconMethodName", "ReconMethodImplementationVersion",
    "ReconMethodParameterLabels", "ReconMethodParameterUnits", "ReconMethodParameterValues", "ReconFilterType",
    "ReconFilterSize", "AttenuationCorrection",
)  # fmt: skip
# The user may know these better. What we wrote for them is repeated under `_WRITTEN`, which shows who changed them.
_SHARED_KEYS, _WRITTEN = ("ManufacturersModelName", "TracerRadionuclide"), "MultitofWrote"


def sidecar_of(scan: Scan, frames: Sequence[Frame], settings: Mapping[str, Any]) -> dict[str, Any]:
    """A frame reaches from the first to the last moment at which it was scanned."""
    is_absolute, isotope, filter_mm = settings["units"] is not None, scan.isotope, settings["post_filter_fwhm_mm"]
    parameters, timelines = _parameters(settings), [timeline_in(scan, frame) for frame in frames]
    decay_factors = [float(each.decays(None).sum() / each.decays(isotope).sum()) for each in timelines if is_absolute]
    has_matter = scan.attenuation_per_mm is not None and scan.attenuation_per_mm.values.any()
    keys = {
        "ManufacturersModelName": scan.scanner.name or "n/a",
        "Units": "Bq/mL" if is_absolute else "arbitrary",
        "TracerRadionuclide": (isotope and isotope.name.replace("-", "")) or None,
        "ScanStart": _rounded(timeline_in(scan, None).starts_s[0]),
        "FrameTimesStart": [_rounded(each.starts_s[0]) for each in timelines],
        "FrameDuration": [_rounded(each.ends_s[-1] - each.starts_s[0]) for each in timelines],
        "AcquisitionMode": "list mode",
        "ImageDecayCorrected": is_absolute,
        "ImageDecayCorrectionTime": 0,
        "DecayCorrectionFactor": decay_factors or None,
        "ReconMethodName": _method_name(settings),
        "ReconMethodImplementationVersion": __version__,
        "ReconMethodParameterLabels": list(parameters),
        "ReconMethodParameterUnits": ["mm" if label.endswith("_mm") else "none" for label in parameters],
        "ReconMethodParameterValues": list(parameters.values()),
        "ReconFilterType": _filter_name(settings),
        "ReconFilterSize": filter_mm or None,
        "AttenuationCorrection": "attenuation map at 511 keV" if has_matter else "none",
    }
    return {key: value for key, value in keys.items() if value is not None}


def _rounded(time_s: float) -> float:
    return round(float(time_s), 6)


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


def merged_sidecar(image_path: PathLike, keys: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """What is to stand beside an image with these `keys`, or None if nothing there needs to change."""
    if image_suffix(image_path) in (".hv", ".dcm"):
        return None
    path, old = beside(image_path, ".json"), {}
    if path.exists():
        with naming(path), blaming("is not JSON, so its keys would be lost; mend or remove it", ValueError):
            if not isinstance(old := json.loads(path.read_bytes()), dict):
                raise InputError("is not a sidecar, and would be lost; choose another name for the image")
    if str(old.get("ReconMethodName")).startswith("multitof"):
        written = old.pop(_WRITTEN, {}).items()
        old = {key: value for key, value in old.items() if key not in _OWN_KEYS and (key, value) not in written}
    elif keys is None:
        return None
    if keys is None:
        return old
    shared = {key: keys[key] for key in _SHARED_KEYS if key in keys and key not in old}
    return old | {key: value for key, value in keys.items() if key not in _SHARED_KEYS} | shared | {_WRITTEN: shared}


def write_sidecar(image_path: PathLike, keys: Mapping[str, Any]) -> None:
    path = beside(image_path, ".json")
    if keys:
        write_text(path, json.dumps(keys, indent=2, default=lambda number: number.item()) + "\n")
    else:
        path.unlink()
