"""The files with a value for each crystal, and that they read a number as event tables do."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.io.crystal_values import read_crystal_values

# Four rings of 12 crystals.
SCANNER = mt.Scanner.from_layout(mt.ModuleLayout(110, 4, (4, 3), (6, 6), (6, 6)))
VALUES = np.random.default_rng(0).normal(0, 800, 48).round(1)


def rows(form, values=VALUES, first=0):
    return "".join(form.format(i=index, v=value) + "\n" for index, value in enumerate(values, first))


def read(folder, text, scanner=SCANNER, **options):
    (folder / "values.txt").write_text(text, encoding="utf-8")
    return read_crystal_values(folder / "values.txt", scanner, **options)


FORMS = {
    "decimal commas": rows("{v}").replace(".", ","),
    "a title and quotes": "offset (ps)\n" + rows('"{v}"'),
    "trailing commas": rows("{v},"),
    "comments": rows("{v}  # crystal {i}"),
    "pandas": ",0\n" + rows("{i},{v}"),
    "ids and decimal commas": rows("{i}\t{v}").replace(".", ","),
    "a row for each ring": "\n".join(", ".join(map(str, ring)) for ring in VALUES.reshape(4, 12)),
    "two in a row": "\n".join(" ".join(map(str, pair)) for pair in VALUES.reshape(24, 2)),
    "wrapped": "\n".join(" ".join(map(str, VALUES[first : first + 7])) for first in range(0, 48, 7)),
    "one long line": (" " * 2000).join(map(str, VALUES)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_values(tmp_path, form):
    assert read(tmp_path, FORMS[form]).tolist() == VALUES.tolist()


def test_whole_values_beside_their_ids_are_no_decimals(tmp_path):
    assert read(tmp_path, rows("{i},{v}", range(250, 298))).tolist() == list(range(250, 298))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (rows("{v:,}", VALUES.astype(int)), r"line \d+, .* grouped thousands"),
        (rows("{i}\t{v:,}", VALUES.astype(int)), r"line \d+, .* grouped thousands"),
        (rows("{i};{v:,}"), "remove the digit grouping"),
        (rows("{i},{v}", range(250, 298), first=1), "channel 48, which the scanner lacks, and none for crystal 0"),
        (rows("{i},{v}") + "7,1.5\n", "several rows for the channel 7"),
        ("0,about 3\n" + rows("{i},{v}", VALUES[1:], first=1), "line 1, .* is not a finite number"),
        (rows("{i},{v}") + "48\n", "97 values for 48 crystals"),
        ("\n".join(" ".join(map(str, own)) for own in VALUES.reshape(4, 12).T), "a column for each of the 4 rings"),
    ],
    ids=range(8),
)
def test_what_could_mean_something_else_is_refused(tmp_path, text, cause):
    with pytest.raises(mt.InputError, match=f"values.txt: .*{cause}"):
        read(tmp_path, text)


def test_a_missing_channel_is_refused_where_0_would_kill_it(tmp_path):
    with pytest.raises(mt.InputError, match="no row for crystal 47"):
        read(tmp_path, rows("{i},{v}", VALUES[:47]), needs_all=True)


def test_a_row_of_totals_is_no_crystal(tmp_path):
    (tmp_path / "list.csv").write_text("id,x,y,z\n7,90,0,0\n8,-90,1,0\nTotal,0,1,0\n")
    (tmp_path / "s.toml").write_text('crystals_file = "list.csv"\ncrystal_size_mm = [5, 5]')
    with pytest.raises(mt.InputError, match="line 4, column 'id'"):
        mt.load_scanner(tmp_path / "s.toml")


def test_efficiencies_may_come_by_channel(tmp_path):
    (tmp_path / "e.csv").write_text("id,efficiency\n2,0.5\n9,0.75\n4,1\n")
    polygon = "radius_mm = 50\nsides = 3\ncrystals_per_module = [1, 1]\ncrystal_pitch_mm = [4, 4]\n"
    (tmp_path / "s.toml").write_text(polygon + 'channel_ids = [9, 4, 2]\nefficiencies_file = "e.csv"')
    assert mt.load_scanner(tmp_path / "s.toml").efficiencies.ravel().tolist() == [0.75, 1, 0.5]


def test_efficiencies_of_the_wrong_shape_are_refused():
    by_ring = np.linspace(0.5, 1, 48).reshape(4, 12)
    assert mt.Scanner.from_layout(SCANNER.layout, by_ring).efficiencies.ravel() == pytest.approx(by_ring.ravel())
    with pytest.raises(mt.InputError, match="the 4 rings first"):
        mt.Scanner.from_layout(SCANNER.layout, by_ring.T)
    for wrong in (0.9, by_ring, np.ones((48, 2, 2)), np.column_stack([np.arange(48), by_ring.ravel()])):
        with pytest.raises(mt.InputError, match="efficiencies"):
            replace(SCANNER, efficiencies=wrong)
