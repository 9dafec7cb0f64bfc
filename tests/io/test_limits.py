"""Small files that would expand to, or cost, far more than they seem to."""

import gzip
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.io.tables import text_rows
from multitof.support.memory import memory_cap

OPTIONS = ["--scanner", "small", "--time-unit", "ps", "--time-sign", "t1-t2", "--ctr", "400", "--out", "raw.h5"]
HEAD = b"crystal1,crystal2,dt\n1500,1596,1\n"


@pytest.mark.parametrize("name", ["events.csv.gz", "gate.dat.gz", "run_coinc.ldat.gz"])
def test_a_file_that_expands_without_end_is_refused(cli, name):
    row = {"e": b" " * 999 + b"\n", "g": b" " * 999 + b"\n", "r": bytes(1000)}[name[0]]
    Path(name).write_bytes(gzip.compress(HEAD * (name[0] == "e")) + gzip.compress(row * 2**14) * 500)
    said = cli("convert", name, *(OPTIONS if name[0] == "e" else OPTIONS[:2] + OPTIONS[-4:]), status=1)
    assert name in said and ("expands to over 100 times" in said or name[0] == "r")


def test_a_compressed_array_of_zeros_is_refused_unread(cli):
    np.savez_compressed("events.npz", **dict.fromkeys(("crystal1", "crystal2", "dt"), np.zeros(10**7, np.uint8)))
    assert "expands to over" in cli("convert", "events.npz", *OPTIONS, status=1)


@pytest.mark.parametrize("row", [b"\n", b",,\n", b"# note\n"])
def test_empty_rows_are_passed_over_up_to_their_limit(cli, monkeypatch, row):
    monkeypatch.setattr(text_rows, "MAX_EMPTY_LINES", 1000)
    Path("events.csv").write_bytes(HEAD + row * 1000)
    assert "1 events" in cli("convert", "events.csv", *OPTIONS)
    Path("events.csv").write_bytes(HEAD + row * 2000)
    assert "empty lines or comments" in cli("convert", "events.csv", *OPTIONS, status=1)


@pytest.mark.parametrize("line", ["{}a = 1", "[{}a]", "x = {{ {}a = 1 }}"])
@pytest.mark.parametrize("part", ["a.", '"a b" . ', "'a'."])
def test_a_key_of_very_many_parts_is_refused_unparsed(tmp_path, line, part):
    (path := tmp_path / "scanner.toml").write_text("version = 2\n" + line.format(part * 20_000))
    with pytest.raises(mt.InputError, match="line 2 has a key of more than 32"):
        mt.load_scanner(path)


def test_a_table_of_module_pairs_that_cannot_fit_is_not_made(tmp_path):
    index = np.arange(8000)
    rows = np.column_stack([190 * np.cos(index), 190 * np.sin(index), index % 20, index])
    np.savetxt(tmp_path / "list.csv", rows, "%g", ",", header="x,y,z,module")
    (tmp_path / "s.toml").write_text('crystals_file = "list.csv"\ncrystal_size_mm = [3, 3]\n')
    with memory_cap("0.6GB"), pytest.raises(mt.InputError, match=r"list\.csv: a scanner of 8,000 modules needs"):
        mt.load_scanner(tmp_path / "s.toml")
