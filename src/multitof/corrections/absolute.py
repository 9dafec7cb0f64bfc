"""What a scan must have before its counts can be called Bq/ml."""

import warnings
from dataclasses import replace

from multitof.corrections.correct import correct
from multitof.corrections.randoms import randoms_of
from multitof.errors import InputError, MultitofWarning, naming
from multitof.model.events import count_of, has_column
from multitof.model.frames import BQ_PER_ML
from multitof.model.scan import Scan
from multitof.support.sampling import MATTERS


def require_map(scan: Scan, purpose: str) -> None:
    if scan.attenuation_per_mm is None:
        raise InputError(
            f"{purpose} needs an attenuation map, and the scan has none; give --attenuation, or for a source in air "
            "--attenuation none (in Python, a map of zeros)"
        )


def require_corrections(scan: Scan) -> None:
    """Measured trues alone need none, and only an estimate can tell that."""
    require_map(scan, BQ_PER_ML)
    assert scan.attenuation_per_mm is not None
    has_background = has_column(scan.events, "background")
    may_scatter = scan.attenuation_per_mm.values.any() and not scan.is_scatter_free
    has_scatter = scan.corrections is not None and scan.corrections.scatter_share > 0
    raw = replace(scan, corrections=None, delayeds=None if has_background else scan.delayeds)
    randoms_share = scatter_share = 0.0
    with warnings.catch_warnings(), naming(f"{BQ_PER_ML} needs the scan's corrections"):
        warnings.simplefilter("ignore", MultitofWarning)  # They are about an estimate that is not kept.
        if not has_background and (randoms := randoms_of(raw)) is not None:
            randoms_share = randoms.counts.sum() / count_of(scan.events)
        if may_scatter and not has_scatter and randoms_share <= MATTERS:
            found = correct(raw).corrections
            assert found is not None
            scatter_share = found.scatter_share
    if randoms_share + scatter_share > MATTERS:
        kind, share = ("scatter", scatter_share) if scatter_share > randoms_share else ("randoms", randoms_share)
        raise InputError(
            f"{BQ_PER_ML} would count its {kind} as activity, which is about {share:.0%} of the events; run "
            "multitof correct on it first"
        )
