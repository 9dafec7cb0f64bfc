"""A corrected scan, cut into frames that each have their own randoms and scatter.

Randoms keep their pattern, and take the frame's own level. Scatter is multiplied, line by line and along the TOF, by
the ratio of two rough estimates: for the frame's quick image and for the whole scan's. The two follow the same
histories, so most of their noise cancels.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from multitof.algorithms.outline import smoothed
from multitof.corrections.correct import response_of
from multitof.corrections.pilot import Pilot
from multitof.corrections.scatter.beyond import continued_attenuation
from multitof.corrections.scatter.model import ROUGH_HISTORIES, ScatterModel
from multitof.corrections.scatter.table import ScatterTable
from multitof.forward.listmode import ListModeModel
from multitof.forward.sample import Sample
from multitof.geometry.grid import Image
from multitof.model.classes import all_detector_kinds, are_timed, estimate_fractions, given_fractions, with_fractions
from multitof.model.events import Events, chunks_of, count_of, has_column
from multitof.model.frames import Frame, calibration_in
from multitof.model.scan import Scan
from multitof.model.stored_events import column_parts, with_columns
from multitof.support.arrays import ratio, total
from multitof.support.sampling import MANY_ROWS, SOME_ROWS

_NODES = 120
# Where a line has less than this share of its mean scatter, the ratio tends to that of the whole line.
_FAINT = 0.2
# Events weigh this power of their chance of being random, so that the activity hardly shows in their sum.
_SHARPNESS = 8


class Framing:
    def __init__(self, scan: Scan, units: str | None) -> None:
        if not given_fractions(scan.classes) and not all_detector_kinds(scan.classes):  # A frame may lack a class.
            fractions = estimate_fractions(scan.events.counts_per_label(len(scan.classes)), scan.confusion)
            scan = replace(scan, classes=with_fractions(scan.classes, fractions.tolist()))
        self._scan, self._units = replace(scan, delayeds=None), units
        self._background = _Background(self._scan) if has_column(scan.events, "background") else None

    def scan_of(self, frame: Frame) -> Scan | None:
        """None if it has no events."""
        parts = column_parts(self._scan.events, "time_s")
        events = self._scan.events[np.concatenate([rows.start + frame.rows_of(time_s) for rows, time_s in parts])]
        if not count_of(events):
            return None
        if self._background is not None:
            events = self._background.of_frame(events)
        return replace(self._scan, events=events, calibration=calibration_in(self._scan, self._units, frame))


class _Background:
    def __init__(self, scan: Scan) -> None:
        self._scan, self._model = scan, ListModeModel(scan)
        self._has_scatter = scan.corrections is not None and scan.corrections.scatter_share > 0
        sample, randoms = self._sampled(scan.events, MANY_ROWS, MANY_ROWS)
        self._pilot = pilot = Pilot.of(sample)
        # The image's noise follows the events of this sample, and would make them seem less random than a frame's.
        self._smooth = smoothed(pilot.image.values * pilot.active, pilot.sensitivity.values, pilot.grid)
        self._in_all = self._sums(pilot, randoms)
        self._physics = None
        if self._has_scatter and scan.attenuation_per_mm is not None:
            whole_object = continued_attenuation(scan.attenuation_per_mm, sample.detectors)
            response = response_of(self._model, quietly=True)
            self._physics = ScatterModel(whole_object, sample.detectors, response, nodes=_NODES)
            self._reach_mm = self._physics.reach_mm(Image(pilot.active, pilot.grid))
            self._whole_activity = self._rough_activity(pilot, sample.background, 1.0)

    def _randoms_of(self, events: Events) -> np.ndarray:
        """Each event's, of its own class. A background that holds no scatter of ours counts as randoms."""
        if events.class_randoms is not None:
            return events.class_randoms
        return self._model.own_background(events) * np.float32(not self._has_scatter)

    def _sampled(self, events: Events, count: int, lines: int) -> tuple[Sample, np.ndarray]:
        """With the randoms in its background."""
        alone = with_columns(events, lambda part: {"class_background": self._randoms_of(part)})
        bare = ListModeModel(replace(self._scan, events=alone, attenuation_per_mm=None))
        return ListModeModel(replace(self._scan, events=events)).sample(count, lines), bare.sample(count, 1).background

    def _sums(self, pilot: Pilot, randoms: np.ndarray) -> np.ndarray:
        """[all events, those that are most likely random] × [the randoms among them, the others], in the whole scan."""
        sample = pilot.sample
        chance = ratio(randoms, pilot.operator.forward(self._smooth) + sample.background).astype(float)
        weights = np.array([chance**0, chance**_SHARPNESS]) * (sample.counts / sample.share)
        return weights @ np.array([chance, 1 - chance]).T

    def _shares(self, measured: np.ndarray) -> tuple[float, float]:
        """The frame's shares of all the randoms and of all the other counts, which give both of its sums."""
        (randoms, others), share = self._in_all[0], measured[0] / self._in_all[0].sum()
        if np.linalg.cond(self._in_all) > 1e6:
            return share, share
        of_randoms = float(np.clip(np.linalg.solve(self._in_all, measured)[0], 0, measured[0] / randoms))
        return of_randoms, max(measured[0] - of_randoms * randoms, 0) / others

    def of_frame(self, events: Events) -> Events:
        few, few_randoms = self._sampled(events, SOME_ROWS, 1)
        if not len(few.counts):
            return events
        scale, lines = np.float32(few.share / self._pilot.sample.share), self._pilot.sample.possible
        few = replace(few, possible=replace(lines, factors=lines.factors * scale))
        pilot = Pilot(few, Image(self._pilot.sensitivity.values * scale, self._pilot.grid))
        of_randoms, of_others = self._shares(self._sums(pilot, few_randoms).sum(axis=1))
        scatter_shares = np.full(len(events), of_others, np.float32)
        if self._physics is not None and of_others:
            background = of_randoms * few_randoms + of_others * np.maximum(few.background - few_randoms, 0)
            activity = self._rough_activity(pilot, background.astype(np.float32), of_others)
            # The whole scan's scatter is found anew for each frame, on the frame's histories, so their noise cancels.
            both = activity + np.float32(of_others) * self._whole_activity
            of_frame, of_whole = self._rough_scatter(activity, both), self._rough_scatter(self._whole_activity, both)
            scatter_shares = self._ratio_at(events, of_frame, of_whole)
        assert events.background is not None
        randoms, fractions = self._randoms_of(events), np.array([c.background_share for c in self._model.classes], "f4")
        of_all = np.minimum(ratio(randoms, fractions[events.label]), events.background)
        own, everyone = (
            np.float32(of_randoms) * part + scatter_shares * np.maximum(whole - part, 0)
            for part, whole in ((randoms, self._model.own_background(events)), (of_all, events.background))
        )
        return events.replace(background=np.maximum(everyone, own), class_background=own)

    def _rough_activity(self, pilot: Pilot, background: np.ndarray, share: float) -> np.ndarray:
        """For events whose `background` holds this `share` of the whole scan's scatter."""
        assert self._scan.corrections is not None
        start = Image(self._pilot.image.values * share, pilot.grid)
        # The image takes up the change in its own scatter too, so only the trues' share of its change is real.
        change = pilot.refitted(background, start).values - start.values
        return (start.values + (1 - self._scan.corrections.scatter_share) * change) * self._pilot.active

    def _rough_scatter(self, activity: np.ndarray, drawn_from: np.ndarray) -> ScatterTable:
        assert self._physics is not None
        source, decays = (Image(values, self._pilot.grid) for values in (activity, drawn_from))
        table = self._physics.scatter_of(source, 2 * ROUGH_HISTORIES, self._reach_mm, drawn_from=decays)
        values = ndimage.gaussian_filter1d(table.values, 1.0, axis=2)
        floor = values.mean(axis=2, keepdims=True) + _FAINT * total(values) / values.size
        return replace(table, values=values + np.float32(_FAINT) * floor)

    def _ratio_at(self, events: Events, own: ScatterTable, whole: ScatterTable) -> np.ndarray:
        shares, last_mm = np.empty(len(events), np.float32), 0.999 * self._reach_mm
        for rows, part in chunks_of(events):
            pairs, tof_mm = self._scan.crystal_pairs(part), self._scan.synchronised(part).tof_mm.clip(-last_mm, last_mm)
            shares[rows] = ratio(own.at(pairs, tof_mm), whole.at(pairs, tof_mm))
            if len(untimed := np.flatnonzero(~are_timed(self._scan.classes)[part.label])):
                shares[rows.start + untimed] = ratio(own.whole(pairs[untimed]), whole.whole(pairs[untimed]))
        return shares
