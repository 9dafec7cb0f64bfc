import os
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import multitof as mt
from multitof.io.describe import describe_scan
from multitof.model.events import columns_of
from multitof.model.scan import crystal_hits
from multitof.model.stored_events import is_stored, with_columns
from multitof.support import limits
from multitof.support.digest import digest
from tests.large.conftest import raw_scan, weighted_scan
from tests.support import relative_error


def assert_same(events, others):
    np.testing.assert_array_equal(events.start, others.start)
    np.testing.assert_equal(columns_of(events), columns_of(others))


ROWS = st.slices(24_000) | st.lists(st.integers(-24_000, 23_999), max_size=30).map(lambda rows: np.array(rows, int))


@settings(suppress_health_check=list(HealthCheck))
@given(rows=ROWS)
def test_any_rows_are_those_of_the_events_in_memory(tmp_path, rows):
    if not (path := tmp_path / "scan.h5").exists():
        mt.save(path, weighted_scan())
    assert_same((events := mt.load(path).events)[rows], weighted_scan().events[rows])
    assert is_stored(events)


@pytest.mark.parametrize("has_crystals", [True, False])
def test_a_checkpoint_cannot_tell_them_from_events_in_memory(stored, has_crystals):
    scan, own = weighted_scan(), weighted_scan().events
    scan = scan if has_crystals else replace(scan, events=mt.Events(own.start, own.end, own.tof_mm, own.label))
    assert digest(loaded := stored(scan)) == digest(scan) and is_stored(loaded.events)
    assert list(describe_scan(loaded)) == list(describe_scan(scan)) and is_stored(loaded.events)


def test_a_column_brings_them_into_memory_where_it_can_be_changed(stored):
    events = stored(weighted_scan()).events
    assert events.time_s is None and is_stored(events)
    events.tof_mm *= -1
    assert_same(events[5:9], weighted_scan().events[5:9].replace(tof_mm=-weighted_scan().events.tof_mm[5:9]))
    with pytest.raises(IndexError):
        stored(weighted_scan()).events[np.array([10**6])]


def test_counting_the_crystals_hits_computes_no_background(stored):
    scan, computed = stored(weighted_scan()), []

    def backgrounds(part):
        computed.append(len(part))
        return {"background": np.ones(len(part), np.float32)}

    corrected = replace(scan, events=with_columns(with_columns(scan.events, backgrounds), backgrounds))
    computed.clear()
    np.testing.assert_allclose(crystal_hits(corrected), crystal_hits(weighted_scan()))
    assert is_stored(corrected.events) and not computed


def test_the_file_may_be_replaced_or_deleted_but_not_changed(stored, tmp_path):
    scan, path = stored(weighted_scan()), tmp_path / "scan.h5"
    mt.save(path, replace(scan, description="again"))
    again, copy = mt.load(path), pickle.dumps(scan.events)
    with h5py.File(path, "r+") as file:
        file["events/tof_mm"][0] = 1
    os.utime(path, ns=(0, 0))
    with pytest.raises(mt.InputError, match=r"scan\.h5: has changed"):
        again.events[:5]
    path.unlink()
    assert_same(scan.events[:], weighted_scan().events)
    with pytest.raises(mt.InputError, match=r"scan\.h5: cannot be opened by every process"):
        pickle.loads(copy)[:5]


def test_a_bad_value_in_the_last_block_is_found_by_load(tmp_path):
    mt.save(path := tmp_path / "scan.h5", weighted_scan())
    with h5py.File(path, "r+") as file:
        file["events/tof_mm"][-1] = np.nan
    with pytest.raises(mt.InputError, match=r"scan\.h5: tof_mm must be finite"):
        mt.load(path)


@pytest.mark.slow
def test_correct_check_and_frames_leave_them_in_the_file_and_give_the_same(stored):
    loaded = stored(raw_scan())
    corrected, expected = stored(mt.correct(loaded), "corrected.h5"), mt.correct(raw_scan())
    assert_same(corrected.events[:], expected.events)
    assert mt.check(corrected) == mt.check(expected)
    images = [mt.reconstruct(scan, iterations=2, frames="2x30", check=False).image for scan in (corrected, expected)]
    assert relative_error(*images) < 1e-5
    assert all(map(is_stored, (loaded.events, loaded.delayeds, corrected.events)))


def test_randoms_from_thinned_delayeds_are_those_from_all(monkeypatch):
    thinned = mt.correct(raw_scan(), scatter=False)
    monkeypatch.setattr(limits, "EVENTS_PER_BLOCK", 10**6)
    assert relative_error(thinned.events.background, mt.correct(raw_scan(), scatter=False).events.background) < 0.05
