import re
from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.evaluation.study.protocol import load_protocol
from tests.io.as_saved import AS_SAVED

CLASSES = """
confusion = [[0.9, 0.1], [0, 1]]
[[class]]
name = "prompt"
kernel = { shape = "histogram", edges_ps = [-50, 0, 100], counts = [3, 1] }
[[class]]
mirror_of = "prompt"
"""


def saved(tmp_path, content):
    (path := tmp_path / "réglage 1.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("name", AS_SAVED)
def test_files_as_people_save_them(tmp_path, name):
    def resaved(template):
        return saved(tmp_path, AS_SAVED[name](mt.template_path(template).read_text(encoding="utf-8"), "#"))

    assert mt.load_classes(resaved("bgo_classes.toml")) == mt.load_classes("bgo")
    assert mt.load_scanner(resaved("small_scanner.toml")).layout == mt.load_scanner("small").layout
    assert load_protocol(resaved("quick_study.toml")) == load_protocol("quick")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be"])
def test_a_name_in_another_encoding_is_not_guessed(tmp_path, encoding):
    with pytest.raises(mt.InputError, match=r"1\.toml: .* as UTF-8"):
        mt.load_classes(saved(tmp_path, CLASSES.replace("prompt", "très tôt").encode(encoding)))


@pytest.mark.parametrize("name", ["e\u0301tude", "\xe9tude", "no\xa0break", "it's"])
def test_a_scanner_finds_its_side_file_under_any_name(tmp_path, name):
    scanner = replace(mt.load_scanner("small"), layout=None, name='a "b"\x7f\\')
    mt.save_scanner(tmp_path / f"{name}.toml", scanner)
    assert mt.load_scanner(tmp_path / f"{name}.toml").name == scanner.name


def test_histograms_mirrors_and_confusion_in_any_letter_case(tmp_path):
    (first, second), confusion = mt.load_classes(saved(tmp_path, CLASSES.upper()))
    assert first.kernel == mt.HistogramKernel([-50, 0, 100], [3, 1])
    assert second.kernel == mt.HistogramKernel([-100, 0, 50], [1, 3])
    assert confusion.tolist() == [[0.9, 0.1], [0, 1]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("edges_ps", "edge_ps", r"class\[0\].kernel: unknown key 'edge_ps'; did you mean 'edges_ps'"),
        ("confusion", "confussion", "did you mean 'confusion'"),
        ("[3, 1]", "[3, -1]", r"class\[0\]: counts .*cannot be negative"),
        ("[3, 1]", "[0, 0]", "cannot be normalised"),
        ("[3, 1]", '"many"', r"class\[0\].kernel.counts"),
        ("[3, 1]", "[3, 1], fwhm_ps = 3", "fwhm_ps does not apply"),
        (", counts = [3, 1]", "", "counts is needed"),
        ('"histogram"', '"cauchy"', "kernel.shape must be one of"),
        ('of = "prompt"', 'of = "other"', "no class named"),
        ("0.9", "0.8", "row 0 must sum to 1"),
        ('name = "prompt"', "fraction = 0,25", "not valid TOML.*line 4"),
        ("confusion =", "version = 4\nconfusion =", "version"),
    ],
)
def test_mistakes_name_the_file_and_the_key(tmp_path, old, new, cause):
    path = saved(tmp_path, CLASSES.replace(old, new))
    with pytest.raises(mt.InputError, match=f"{re.escape(str(path))}: .*{cause}"):
        mt.load_classes(path)


def test_crystal_efficiencies_come_from_a_file_beside_the_scanner(tmp_path):
    efficiencies = np.linspace(0.5, 1, 3072)
    path = saved(tmp_path, mt.template_path("small_scanner.toml").read_text() + 'efficiencies_file = "e.txt"')
    np.savetxt(tmp_path / "e.txt", efficiencies.reshape(16, 192), header="rings by columns")
    np.testing.assert_allclose(mt.load_scanner(path).efficiencies[:, 0], efficiencies, rtol=1e-6)
    np.savetxt(tmp_path / "e.txt", efficiencies[1:])
    with pytest.raises(mt.InputError, match="3,071 values for 3,072 crystals"):
        mt.load_scanner(path)
