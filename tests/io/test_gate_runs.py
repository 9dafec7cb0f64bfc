"""Runs of several files, GATE's masks and scatter counts, and a scanner that stands elsewhere."""

import re
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from tests.io.gate_files import DEEP, ascii_text, branches, write_root

pytest.importorskip("uproot")

OPTIONS = ["--scanner", "deep.toml", "--ctr", "300", "--no-check", "--out", "raw.h5"]


@pytest.fixture(autouse=True)
def deep_scanner(cli):
    Path("deep.toml").write_text(DEEP)


def later(columns, seconds):
    return columns | {name: columns[name] + seconds for name in ("time1", "time2")}


def test_a_sound_run_of_several_files_gives_no_warning(cli):
    for job in range(2):
        trees = {"Coincidences": branches(seed=job), "delay": branches(seed=job + 5, delay_ns=500)}
        write_root(f"job{job}.root", **{name: later(columns, 0.4 * job) for name, columns in trees.items()})
    assert "warning" not in cli("convert", "job0.root", "job1.root", *OPTIONS)


def test_a_gantry_that_moves_between_two_files_is_refused(cli):
    for job in range(2):
        write_root(f"job{job}.root", Coincidences=branches(seed=job) | {"axialPos": np.full(4000, 30.0 * job)})
    assert "job1.root, tree Coincidences: the gantry moves" in cli(
        "convert", "job0.root", "job1.root", *OPTIONS, status=1
    )


@pytest.mark.parametrize(("delayed_count", "start_s"), [(2000, 0.0), (4000, 0.4)])
def test_delayeds_of_another_stretch_of_time_are_named(cli, delayed_count, start_s):
    write_root(
        "a.root", Coincidences=branches(), delay=later(branches(count=delayed_count, seed=1, delay_ns=500), start_s)
    )
    assert "the prompts cover 0.3999 s" in cli("convert", "a.root", *OPTIONS)


def test_a_continuation_that_is_left_out_is_named_until_it_is_given(cli):
    names = ["gateCoincidences.dat", "gateCoincidences_1.dat", "gateCoincidences_2.dat"]
    for seed, name in enumerate(names):
        Path(name).write_text(ascii_text(100, seed=seed))
    for given in (1, 2):
        assert f"GATE goes on in {names[given]}" in cli("convert", *names[:given], *OPTIONS)
    assert "warning" not in cli("convert", *names, *OPTIONS)


def test_jobs_with_one_seed_are_noticed_in_two_files_and_in_one(cli):
    first, second = branches(), later(branches(), 7.0)
    write_root("a.root", Coincidences=first)
    write_root("b.root", Coincidences=second)
    write_root("merged.root", Coincidences={name: np.concatenate([first[name], second[name]]) for name in first})
    for files in (["a.root", "b.root"], ["merged.root"]):
        assert "about 50% of the events repeat" in cli("convert", *files, *OPTIONS, "--draw-timing")


def test_a_copied_table_is_noticed_and_a_sorted_one_is_no_copy(cli):
    pairs = np.random.default_rng(0).integers(4, size=(20_000, 2)) + np.array([1500, 1596])
    for name, rows in (("a.csv", pairs), ("b.csv", pairs), ("sorted.csv", pairs[np.lexsort(pairs.T)])):
        np.savetxt(name, np.c_[rows, 0 * rows[:, 0]], "%d", ",", header="crystal1,crystal2,dt", comments="")
    options = [*OPTIONS, "--time-unit", "ps", "--time-sign", "t1-t2"]
    assert "repeat" in cli("convert", "a.csv", "b.csv", *options)
    assert "repeat" not in cli("convert", "a.csv", "sorted.csv", *options)


def test_a_chain_of_prompts_and_delayeds_reads_like_two_trees(cli):
    prompts, delayeds = branches(), branches(seed=1, delay_ns=500)
    order = np.argsort(np.concatenate([prompts["time1"], delayeds["time1"]]))
    write_root("two.root", Coincidences=prompts, delay=delayeds)
    write_root(
        "one.root", finalCoinc={name: np.concatenate([prompts[name], delayeds[name]])[order] for name in prompts}
    )
    assert "4,000 delayeds in the tree finalCoinc" in cli("info", "one.root")
    two, one = (cli("convert", name, *OPTIONS) and mt.load("raw.h5") for name in ("two.root", "one.root"))
    np.testing.assert_array_equal(one.events.tof_mm, two.events.tof_mm)
    np.testing.assert_array_equal(one.delayeds.tof_mm, two.delayeds.tof_mm)


def test_late_times_are_read_while_the_kernel_is_far_wider_than_their_steps(cli):
    write_root("a.root", Coincidences=later(branches(), 2e5))
    assert "4,000 events" in cli("convert", "a.root", *OPTIONS)
    assert "shorter runs" in cli("convert", "a.root", *OPTIONS, "--ctr", "70", status=1)


@pytest.mark.parametrize("field", range(18))
def test_a_mask_gives_the_right_events_or_is_named(cli, field):
    Path("whole.dat").write_text(ascii_text(100))
    Path("masked.dat").write_text(ascii_text(100, dropped=[field]))
    if field < 11:
        assert "setCoincidenceMask" in cli("convert", "masked.dat", *OPTIONS, status=1)
        return
    whole, masked = (cli("convert", name, *OPTIONS) and mt.load("raw.h5") for name in ("whole.dat", "masked.dat"))
    np.testing.assert_array_equal(masked.events.tof_mm, whole.events.tof_mm)
    assert "setCoincidenceMask" in cli("convert", "masked.dat", *OPTIONS, "--trues-only", status=1)


@pytest.mark.parametrize(("separator", "title"), [(";", ""), ("\t", "My run\n\n"), (",", "RUN 7\n")])
def test_ascii_with_another_separator_or_a_title_is_the_same(cli, separator, title):
    text = ascii_text(100, ids=3)
    Path("plain.dat").write_text(text)
    Path("saved.dat").write_text(title + text.upper().replace(" ", separator).replace("\n", "\n\n"))
    plain, saved = (
        cli("convert", name, *OPTIONS, "--trues-only") and mt.load("raw.h5") for name in ("plain.dat", "saved.dat")
    )
    assert len(saved.events) == 100 and (saved.events.tof_mm == plain.events.tof_mm).all()


def test_scatter_counts_of_gate_10_are_used_and_uncounted_ones_refused(cli):
    def counts(name, scattered):
        return {f"{name}{n}": np.int32((np.arange(4000) < scattered) * (n == 2)) for n in (1, 2)}

    both = counts("ProcessDefinedStep__compt__phantom", 500) | counts("ProcessDefinedStep__compt__crystal", 900)
    write_root("ten.root", Coincidences=branches("gate10") | both)
    assert "3,500 events" in cli("convert", "ten.root", *OPTIONS, "--trues-only")
    write_root("fast.root", Coincidences=branches() | {f"comptonPhantom{n}": np.full(4000, -1, "i4") for n in (1, 2)})
    assert "fastanalysis" in cli("convert", "fast.root", *OPTIONS, "--trues-only", status=1)
    assert "4,000 events" in cli("convert", "fast.root", *OPTIONS)


def moved(axis, shift_mm):
    columns = branches()
    return columns | {name: columns[name] + np.float32(shift_mm) for name in (f"globalPos{axis}1", f"globalPos{axis}2")}


@pytest.mark.parametrize("shift_mm", [8, -4])
def test_a_shift_along_z_is_measured_and_its_remedy_works(cli, shift_mm):
    write_root("a.root", Coincidences=moved("Z", shift_mm))
    remedy = re.search(r"side_offsets_mm = \[(.*)\]", cli("convert", "a.root", *OPTIONS, status=1))
    assert float(remedy[1]) == pytest.approx(shift_mm, abs=1)
    Path("deep.toml").write_text(DEEP + remedy[0])
    assert "warning" not in cli("convert", "a.root", *OPTIONS)


def test_a_shift_across_the_axis_is_measured_and_refused(cli):
    write_root("a.root", Coincidences=moved("Y", 4))
    found = re.search(r"about \((.*), (.*)\) mm off", cli("convert", "a.root", *OPTIONS, status=1))
    assert list(map(float, found.groups())) == pytest.approx([0, 4], abs=0.5)
