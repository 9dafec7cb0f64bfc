"""Descriptions of users' files, in plain text."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from multitof.errors import InputError, naming
from multitof.geometry.grid import Image
from multitof.io.interfile.sinogram import open_sinogram
from multitof.io.interfile.sinogram_header import RESOLUTION, SinogramHeader
from multitof.model.events import Events, chunks_of, count_of, has_column
from multitof.model.kernels import MM_PER_PS, GaussianKernel, Kernel, full_width_ps, is_timed, peak_mm
from multitof.model.scan import Corrections, Scan
from multitof.model.stored_events import column_parts
from multitof.model.timeline import describe_intervals, timeline_of
from multitof.support.sampling import FEW_ROWS, spread_rows

_BARS = " .:-=+*#%@"
_HISTOGRAM_BINS = 41


def printable(text: str) -> str:
    """Users' text, without anything that a terminal would act on."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def describe_scan(scan: Scan) -> Iterator[str]:
    events, counts = scan.events, scan.events.counts_per_label(len(scan.classes))
    yield f"list-mode scan of {counts.sum():,.0f} events" + (
        f": {printable(scan.description)}" if scan.description else ""
    )
    yield f"scanner:     {printable(scan.scanner.name) or 'unnamed'}, {scan.scanner.crystals:,} crystals"
    yield f"grid:        {scan.grid}"
    yield f"attenuation: {'none' if scan.attenuation_per_mm is None else scan.attenuation_per_mm.grid}"
    yield f"delayeds:    {'none' if scan.delayeds is None else format(count_of(scan.delayeds), ',.0f')}"
    background = "per event" if has_column(events, "background") else "none"
    yield f"background:  {background if scan.corrections is None else describe_corrections(scan.corrections)}"
    if scan.isotope is not None:
        yield f"isotope:     {printable(str(scan.isotope))}"
    if scan.duration_s is not None:
        yield f"duration:    {scan.duration_s:.6g} s"
        timeline = timeline_of(scan)
        yield f"  recorded {describe_intervals(timeline.intervals)}"
        if lost := np.average(1 - timeline.alive, weights=timeline.decays(None)):
            yield f"  dead for {lost:.1%} of that"
        for name, each in (("prompts", events), ("delayeds", scan.delayeds)):
            if each and has_column(each, "time_s"):
                rates = _binned(each, "time_s", (0, scan.duration_s), len(counts)).sum(axis=0)
                peak = rates.max() * _HISTOGRAM_BINS / scan.duration_s
                yield f"  count rate 0 s |{_bars(rates)}| {scan.duration_s:.4g} s, up to {peak:,.0f} {name} a second"
    yield from _describe_own_timing(events[spread_rows(len(events), FEW_ROWS)]) if len(events) else ()
    if scan.confusion is not None:
        yield f"confusion:   {scan.confusion.round(4).tolist()}"
    reach_mm = max(float(np.abs(tof_mm).max(initial=0)) for _, tof_mm in column_parts(events, "tof_mm")) or 1.0
    by_position = _binned(events, "tof_mm", (-reach_mm, reach_mm), len(counts))
    for label, item in enumerate(scan.classes):
        given = "" if item.fraction is None else f" (the model says {item.fraction:.4g})"
        yield f"class {label} {printable(item.name)}".rstrip() + f": {describe_kernel(item.kernel)}"
        yield f"  {counts[label]:,.0f} counts, fraction {counts[label] / (counts.sum() or 1):.4f}{given}"
        yield _histogram(by_position[label], reach_mm)


def _describe_own_timing(events: Events) -> Iterator[str]:
    columns = {f"feature {printable(name)}": pairs for name, pairs in (events.features or {}).items()}
    for name, values in (columns | {"own shift_ps": events.shift_ps, "own fwhm_ps": events.fwhm_ps}).items():
        if values is not None:
            yield "{}: median {:.4g}, 90 % from {:.4g} to {:.4g}".format(name, *np.quantile(values, [0.5, 0.05, 0.95]))


def _binned(events: Events, column: str, span: tuple[float, float], labels: int) -> np.ndarray:
    """(labels, bins)."""
    counts = np.zeros(labels * _HISTOGRAM_BINS)
    for _, part in chunks_of(events):
        share = (getattr(part, column) - span[0]) / (span[1] - span[0])
        bins = (share * _HISTOGRAM_BINS).astype(int).clip(0, _HISTOGRAM_BINS - 1)
        counts += np.bincount(part.label.astype(int) * _HISTOGRAM_BINS + bins, part.counts, len(counts))
    return counts.reshape(labels, -1)


def describe_corrections(found: Corrections) -> str:
    return f"randoms are {found.randoms_share:.1%} of the prompts, and scatter {found.scatter_share:.1%} of the rest"


def describe_sinogram(path: Path) -> Iterator[str]:
    header = SinogramHeader.read(path)
    layout = header.layout
    tof_bins, planes, views, bins = layout.shape
    yield f"sinogram of {planes} planes in {len(layout.segments)} segments, {views} views and {bins} tangential bins"
    correction = "" if layout.arc_bin_mm is None else f", arc-corrected to {layout.arc_bin_mm:g} mm"
    rings = f"{layout.rings} rings of {layout.detectors_per_ring} detectors"
    yield f"scanner:      {rings} at {layout.radius_mm:g} mm{correction}"
    if layout.tof_bin_mm is None:
        yield "TOF:          none"
    else:
        with naming(path):
            resolution = f"{header.header.number(RESOLUTION):g} ps" if RESOLUTION in header.header else "not given"
        yield f"TOF:          {tof_bins} bins of {layout.tof_bin_mm / MM_PER_PS:.4g} ps, resolution {resolution}"
    with naming(path):
        yield f"default grid: {layout.default_grid()}"
    try:
        sinogram = open_sinogram(path)
    except InputError as error:
        yield f"usable only as a template: {printable(str(error))}"
        return
    totals, filled = np.zeros(tof_bins), 0
    for tof_bin, segment in sinogram.blocks():
        block = sinogram.block(tof_bin, segment)
        totals[tof_bin] += block.sum(dtype=np.float64)
        filled += int(np.count_nonzero(block))
    yield f"  {totals.sum():,.6g} counts in {filled:,} filled bins"
    if layout.tof_bin_mm is not None and np.isfinite(totals).all():
        yield _histogram(totals, tof_bins * layout.tof_bin_mm / 2)


def describe_image(image: Image) -> Iterator[str]:
    values = image.values
    yield f"image of {image.grid}"
    yield f"  least {values.min():.6g}, greatest {values.max():.6g}, sum {values.sum(dtype=np.float64):.6g}"


def describe_frames(images: Iterable[Image]) -> Iterator[str]:
    described = [list(describe_image(image)) for image in images]
    yield described[0][0] + (f", in {len(described)} frames" if described[1:] else "")
    yield from (values for _, values in described)


def describe_kernel(kernel: Kernel) -> str:
    if not is_timed(kernel):
        return "no timing"
    widths = f"FWHM {full_width_ps(kernel):.4g} ps, FWTM {full_width_ps(kernel, 0.1):.0f} ps"
    shift_ps = kernel.shift_ps if isinstance(kernel, GaussianKernel) else round(peak_mm(kernel) / MM_PER_PS)
    shift = f", shifted by {shift_ps:g} ps" if shift_ps else ""
    return f"{type(kernel).__name__.removesuffix('Kernel')}, {widths}{shift}"


def _histogram(counts: np.ndarray, reach_mm: float) -> str:
    return f"  TOF histogram {-reach_mm:.0f} mm |{_bars(counts)}| {reach_mm:+.0f} mm"


def _bars(counts: np.ndarray) -> str:
    heights = np.ceil(np.maximum(counts, 0) / (max(counts) or 1) * (len(_BARS) - 1)).astype(int)
    return "".join(_BARS[height] for height in heights)
