import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.geometry.pairs import pair_efficiencies
from multitof.model.frames import Frame, calibration_in
from multitof.simulation import simulate
from tests import scenes
from tests.support import relative_error

petsird = pytest.importorskip("petsird")

from petsird import helpers  # noqa: E402
from petsird.helpers import generator, geometry  # noqa: E402

SOURCE_MM = np.array([25.0, -15.0, 6.0])


@pytest.fixture(scope="module")
def point_source(tmp_path_factory):
    """A file made with the SDK alone, with two energy bins."""
    modules = replace(
        generator.mtype0_def, radius=90.0, crystal_length=(4.0, 6.0, 6.0), num_crystals_per_module=(1, 7, 6),
        num_modules_along_ring=12, num_modules_along_axis=1, number_of_tof_bins=45, tof_resolution=15.0,
        number_of_event_energy_bins=2,
    )  # fmt: skip
    info, rng = generator.get_scanner_info([modules]), np.random.default_rng(0)
    info.detection_efficiencies.module_pair_efficiencies_vectors = []
    boxes = [geometry.get_detecting_box(info, 0, helpers.expand_detection_bin(info, 0, 2 * c)) for c in range(504)]
    centres = np.array([np.mean([corner.c for corner in box.corners], axis=0) for box in boxes])
    first, second = np.tril_indices(504, -1)
    to_first, to_second = (np.linalg.norm(centres[c] - SOURCE_MM, axis=1) for c in (first, second))
    lines = np.flatnonzero(to_first + to_second - np.linalg.norm(centres[first] - centres[second], axis=1) < 0.25)
    events = []
    for line in rng.choice(lines, 5000):
        tof_mm = (to_first[line] - to_second[line]) / 2 + rng.normal(0, 15 / 2.355)  # (t1 − t2) c / 2
        bins = [int(2 * crystal[line] + rng.integers(2)) for crystal in (first, second)]
        events.append(
            petsird.CoincidenceEvent(
                detection_bins=bins, tof_idx=int(np.searchsorted(info.tof_bin_edges[0][0].edges, tof_mm) - 1)
            )
        )
    path = tmp_path_factory.mktemp("petsird") / "point.petsird"
    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(petsird.Header(scanner=info))
        writer.write_time_blocks(
            [
                petsird.TimeBlock.EventTimeBlock(petsird.EventTimeBlock(prompt_events=[[part]]))
                for part in (events[:999], events[999:])
            ]
        )
    return path


def test_modules_that_the_lower_triangle_leaves_out_are_not_in_coincidence(tmp_path):
    with pytest.warns(mt.MultitofWarning):
        mt.save(path := tmp_path / "all.petsird", scenes.scan(2000))
    with petsird.BinaryPETSIRDReader(str(path)) as reader:
        header, blocks = reader.read_header(), list(reader.read_time_blocks())
    table = header.scanner.detection_efficiencies.module_pair_sgidlut[0][0]
    for row in table[12:]:
        row[:12] = [-1] * 12
    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(header)
        writer.write_time_blocks(blocks)
    is_read = mt.load(path).scanner.module_pairs >= 0
    assert [is_read[row, : row + 1].tolist() for row in range(24)] == [
        [g >= 0 for g in row[: k + 1]] for k, row in enumerate(table)
    ]


def rewritten(source, path, blocks_of):
    with petsird.BinaryPETSIRDReader(str(source)) as reader:
        header, events = reader.read_header(), [b.value.prompt_events[0][0] for b in reader.read_time_blocks()]
    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(header)
        writer.write_time_blocks(blocks_of(*events))
    return mt.load(path)


def event_block(events, start_ms, stop_ms):
    interval = petsird.TimeInterval(start=start_ms, stop=stop_ms)
    return petsird.TimeBlock.EventTimeBlock(petsird.EventTimeBlock(time_interval=interval, prompt_events=[[events]]))


def test_first_blocks_at_time_zero_do_not_lose_the_later_times(point_source, tmp_path, monkeypatch):
    monkeypatch.setattr("multitof.support.limits.EVENTS_PER_BLOCK", 3000)
    scan = rewritten(point_source, tmp_path / "a", lambda a, b: [event_block(a, 0, 0), event_block(b, 0, 9000)])
    assert scan.duration_s == pytest.approx(9, abs=0.01)


def test_dead_time_blocks_scale_each_time_and_each_detector(point_source, tmp_path):
    def dead(start_ms, singles, of_pairs):
        pairs = np.empty(1, object)
        pairs[0] = [[of_pairs] * (row + 1) for row in range(12)]
        fractions = petsird.AliveTimeFractions(
            singles_alive_time_fractions=[np.float32(singles)], module_pair_alive_time_fractions=[[pairs]]
        )
        interval = petsird.TimeInterval(start=start_ms, stop=start_ms + 4000)
        block = petsird.DeadTimeTimeBlock(time_interval=interval, alive_time_fractions=fractions)
        return petsird.TimeBlock.DeadTimeTimeBlock(block)

    singles = np.repeat([0.8, 0.9], 504)

    def blocks(first, second):
        return [
            event_block(first, 0, 4000),
            dead(0, singles, 0.75),
            event_block(second, 4000, 8000),
            dead(4000, singles, 1),
        ]

    scan, plain = rewritten(point_source, tmp_path / "a", blocks), mt.load(point_source)
    pairs = np.array([[0, 200], [0, 400], [300, 500]], np.int32)
    in_plain = pair_efficiencies(plain.scanner, pairs) * plain.calibration / 2
    for frame, of_pairs in ((Frame(0, 4), 0.75), (Frame(4, 8), 1)):
        found = pair_efficiencies(scan.scanner, pairs) * calibration_in(scan, None, frame)
        assert in_plain.all() and found == pytest.approx(in_plain * [0.64, 0.72, 0.81] * of_pairs, rel=1e-3)


def test_a_bed_may_be_named_but_must_not_move(point_source, tmp_path):
    def bed(z_mm):
        place = petsird.RigidTransformation(matrix=np.column_stack([np.eye(3), [0, 0, z_mm]]).astype("f4"))
        return petsird.TimeBlock.BedMovementTimeBlock(petsird.BedMovementTimeBlock(transform=place))

    assert (
        len(rewritten(point_source, tmp_path / "a", lambda a, _: [bed(5), event_block(a, 0, 9), bed(5)]).events) == 999
    )
    with pytest.raises(mt.InputError, match="its bed moves"):
        rewritten(point_source, tmp_path / "a", lambda a, _: [bed(5), event_block(a, 0, 9), bed(90)])


def assert_in_place(result):
    assert scenes.centre_of_mass_mm(result.image, result.grid) == pytest.approx(SOURCE_MM, abs=1.5)


def test_an_off_centre_source_lands_in_place(point_source):
    assert_in_place(mt.reconstruct(mt.load(point_source), iterations=10))


def test_classes_can_be_assigned_by_energy_bin(point_source):
    kinds = ([(1, 1)], [(0, 0), (0, 1)])
    classes = [mt.TimingClass(mt.GaussianKernel(100), detector_kinds=pairs) for pairs in kinds]
    scan = mt.load(point_source, classes=classes)
    assert (scan.events.label == 0).mean() == pytest.approx(0.25, abs=0.02)
    assert_in_place(result := mt.reconstruct(scan, "decomp-mlem", 5))
    for other in (mt.reconstruct(scan, "mix-mlem", 5), mt.reconstruct(mt.load(point_source), iterations=5)):
        assert relative_error(result.image, other.image) < 0.01
    with pytest.raises(mt.InputError, match="two classes"):
        mt.load(point_source, classes=[classes[0]] * 2)
    with pytest.warns(mt.MultitofWarning, match="belong to no class"):
        mt.load(point_source, classes=classes[:1])


@pytest.mark.slow
def test_the_sdks_example_has_the_sdks_efficiencies_and_reconstructs(cli):
    with Path("scan.petsird").open("wb") as file:
        subprocess.run([sys.executable, "-m", "petsird.helpers.generator"], stdout=file, check=True)
    cli("convert", "scan.petsird", "--out", "scan.h5")
    scan = mt.load("scan.h5")
    assert [item.name for item in scan.classes] == ["types-1-1", "types-0-0", "types-1-0"]
    with petsird.BinaryPETSIRDReader("scan.petsird", skip_completed_check=True) as reader:
        info = reader.read_header().scanner
    for high, low in ((2000, 100), (2240 + 1300, 2240 + 7), (2240 + 95, 1111)):
        types = (int(high >= 2240), int(low >= 2240))
        bins = [[c - 2240] if t else range(3 * c, 3 * c + 3) for c, t in zip((high, low), types, strict=True)]
        expected = sum(helpers.get_detection_efficiency(info, types, a, b) for a in bins[0] for b in bins[1])
        assert scan.calibration * pair_efficiencies(scan.scanner, np.int32([[low, high]])) == pytest.approx([expected])
    cli("reconstruct", "scan.petsird", "--iterations", 2)  # Its events are random, so no automatic stop would come.
    assert mt.load_image("scan_admm.nii.gz").values.max() > 0


@pytest.mark.parametrize("bins", [{}, {"tof_bin_mm": 7.0, "tof_window_mm": (-63, 63)}], ids=["continuous", "binned"])
def test_a_written_scan_reconstructs_to_the_same_image(tmp_path, bins):
    scan = simulate(scenes.phantom(), scenes.scanner(), scenes.classes(**bins), events=30_000)
    with pytest.warns(mt.MultitofWarning, match="attenuation"):
        mt.save(tmp_path / "scan.petsird", scan)
    read = replace(mt.load(tmp_path / "scan.petsird"), attenuation_per_mm=scan.attenuation_per_mm, grid=scan.grid)
    assert relative_error(*(mt.reconstruct(item, iterations=4).image for item in (read, scan))) < 0.01


def test_what_petsird_cannot_hold_is_refused(tmp_path):
    with pytest.raises(mt.InputError, match="centred Gaussians"):
        mt.save(tmp_path / "scan.petsird", replace(scenes.scan(), classes=mt.load_classes("bgo")[0]))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("size", [0, 3, 2000, -40, -1])
def test_a_truncated_file_is_refused(point_source, tmp_path, size):
    (tmp_path / "cut.petsird").write_bytes(point_source.read_bytes()[:size])
    with pytest.raises(mt.InputError, match=r"cut\.petsird: is truncated"):
        mt.load(tmp_path / "cut.petsird")


@pytest.mark.filterwarnings("ignore:.*attenuation map")
def test_delayeds_and_a_real_layout_survive_and_give_the_same_randoms(tmp_path):
    more = {
        "crystals_per_module": (4, 3),
        "transaxial_gaps_mm": (2,),
        "side_offsets_mm": (0, 3),
        "max_ring_difference": 5,
    }
    scanner = mt.Scanner.from_layout(replace(scenes.LAYOUT, crystal_depth_mm=8, crystal_material="LSO", **more))
    classes = scenes.classes(tof_bin_mm=5.0, tof_window_mm=(-150, 150))
    scan = simulate(scenes.phantom(), scanner, classes, events=10_000, randoms_fraction=0.5, delayeds=True)
    mt.save(tmp_path / "s.petsird", scan)
    stored = replace(mt.load(tmp_path / "s.petsird"), grid=scan.grid, attenuation_per_mm=scan.attenuation_per_mm)
    assert stored.delayeds.counts_per_label(2).tolist() == scan.delayeds.counts_per_label(2).tolist()
    ours, theirs = (mt.reconstruct(mt.correct(item, scatter=False), "decomp-mlem", 3).image for item in (scan, stored))
    assert relative_error(theirs, ours) < 0.02


def test_the_sample_of_version_0_9_opens_with_all_its_pairs_of_module_types(shared):
    scan = mt.load(shared / "samples" / "petsird" / "generator_0.9.petsird.gz")
    counts = dict(zip((item.name for item in scan.classes), scan.events.counts_per_label(3), strict=True))
    # Its generator draws equally many events for each ordered pair of types.
    assert counts["types-0-0"] == counts["types-1-1"] == counts["types-1-0"] / 2 > 1000


def test_ndjson_gives_the_same_scan_and_another_schema_the_way_out(tmp_path):
    mt.save(binary := tmp_path / "a.petsird", simulate(scenes.point(), scenes.scanner(), scenes.classes(), events=300))
    with (
        petsird.BinaryPETSIRDReader(str(binary)) as reader,
        petsird.NDJsonPETSIRDWriter(str(text := tmp_path / "a.ndjson")) as writer,
    ):
        reader.copy_to(writer)
    (wide := tmp_path / "b.ndjson").write_text(text.read_text(), "utf-8-sig")  # As Notepad saves it.
    one, other = mt.load(binary), mt.load(text)
    assert (mt.load(wide).events.tof_mm == one.events.tof_mm).all()
    assert (one.events.crystals == other.events.crystals).all() and (one.events.tof_mm == other.events.tof_mm).all()
    assert relative_error(one.scanner.positions_mm, other.scanner.positions_mm) < 1e-6
    text.write_text(text.read_text().replace("detectionBins", "detectorIds"))
    with pytest.raises(mt.InputError, match=r"reads those of PETSIRD 0\.9 to 0\.12\. Write the file again"):
        mt.load(text)
