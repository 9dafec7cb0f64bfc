"""Against real CASToR. CASTOR_RECON names its castor-recon, beside its other programs and below its config folder."""

import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from tests import scenes
from tests.io import castor_files as files
from tests.support import made_once, require_program

pytestmark = [pytest.mark.statistical, pytest.mark.filterwarnings("ignore::multitof.MultitofWarning")]


@pytest.fixture
def castor(tmp_path, monkeypatch):
    """Runs one of its programs, with the scanners that the test has written."""
    programs = require_program("CASTOR_RECON").resolve().parent
    shutil.copytree(programs.parent / "config", tmp_path / "config")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CASTOR_CONFIG", str(tmp_path / "config"))

    def run(command):
        for path in (*Path().glob("*_castor/multitof_*"), *Path().glob("*.geom")):
            shutil.copy(path, "config/scanner")
        program, *arguments = shlex.split(command)
        done = subprocess.run([programs / program, *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def castors_mlem(castor, command, grid):
    castor(f"{command} -opti MLEM -proj joseph -it 8:1 -oit -1 -fout image")
    values = np.fromfile("image_it8.img", np.uint8)
    return values.view(f"<f{len(values) // np.prod(grid.shape)}").reshape(grid.shape)


def commands(header):
    return re.findall(r"# (castor-recon .*)", Path(header).read_text())


def errors(image, truth, grid=scenes.GRID):
    """Of the mean in each region."""
    regions = scenes.phantom(grid).regions
    found = {name: float(image[mask].mean() / truth[mask].mean() - 1) for name, mask in regions.items()}
    print({name: f"{error:+.2%}" for name, error in found.items()})
    return np.abs(list(found.values()))


@made_once
def corrected(fwhm_ps):
    """On a grid that is off centre and not square."""
    classes = [mt.TimingClass(fwhm_ps and mt.GaussianKernel(fwhm_ps), 1.0, tof_window_mm=(-150, 150))]
    raw = files.with_randoms(classes, 60_000, scatter=True, delayeds=True, duration_s=600, isotope="F-18")
    return replace(mt.correct(raw), grid=mt.ImageGrid((8, 20, 22), (6, 6, 6), (6, -3, 0)))


@pytest.mark.parametrize("fwhm_ps", [300, None])
def test_it_gives_our_mlem_with_all_corrections(castor, fwhm_ps):
    mt.save("my scan.cdh", scan := corrected(fwhm_ps))
    [command], ours = commands("my scan.cdh"), files.mlem(scan)
    assert errors(castors_mlem(castor, command, scan.grid), ours, scan.grid).max() < 0.02
    for correction in ("scat", "rand") if fwhm_ps else ():
        without = castors_mlem(castor, f"{command} -ignore-corr {correction}", scan.grid)
        assert errors(without, ours, scan.grid).max() > 0.04


def test_it_gives_our_mlem_of_each_class(castor):
    mt.save("scan.cdh", scan := files.two_classes())
    for label, command in zip((0, 1), commands("scan.cdh"), strict=True):
        assert errors(castors_mlem(castor, command, scan.grid), files.mlem(files.only(scan, label))).max() < 0.02


def test_it_gives_our_mlem_of_classes_under_one_kernel(castor):
    scan = files.two_classes()
    one_kernel = [replace(item, kernel=mt.GaussianKernel(300)) for item in scan.classes]
    mt.save("scan.cdh", scan := replace(scan, classes=one_kernel))
    assert errors(castors_mlem(castor, *commands("scan.cdh"), scan.grid), files.mlem(scan)).max() < 0.02


def test_we_give_its_mlem_of_a_file_that_its_own_tool_wrote(castor):
    scan = replace(corrected(300), grid=scenes.GRID)
    mt.save("scan.cdh", scan)
    castor("castor-makeReplicates -df scan.cdh -down 0.5 -rng 1 -fout half")
    [header] = Path().glob("half*.[Cc]dh")
    theirs = castors_mlem(castor, commands("scan.cdh")[0].replace("-df scan.cdh", f"-df {header}"), scan.grid)
    header.write_text(header.read_text() + "multitof norm: scan_castor/events_norm.cdh\n")
    for given in (None, scan.attenuation_per_mm):
        half = mt.load(header, attenuation_per_mm=given)
        assert len(half.events) == pytest.approx(len(scan.events) / 2, rel=0.02)
        assert errors(files.mlem(half), theirs).max() < 0.02


@pytest.mark.parametrize("name", ["RING", "CCW", "PET_SIEMENS_BIOGRAPH_MCT", "PET_GE_GATE", "PET_SIEMENS_INVEON"])
def test_our_lines_end_where_its_do(castor, name):
    Path("CCW.geom").write_text(files.GEOM + "rotation direction: CCW\nrsectors angular span: 300,300\n")
    ours = mt.load(files.write_run(".", files.HEADER.replace("RING", name))).scanner.positions_mm
    suffix = "hscan" if "INVEON" in name else "geom"
    printed = castor(f"castor-scannerLUTExplorer -sf config/scanner/{name}.{suffix} -g")
    theirs = re.findall(r"center location \(x,y,z\): (\S+) ; (\S+) ; (\S+)", printed)
    np.testing.assert_allclose(ours, np.array(theirs, float), atol=2e-3)


def test_the_same_pairs_are_in_coincidence(castor):
    header = files.write_run(".", files.HEADER + "Maximum axial difference mm: 25\n")
    castor(f"castor-recon -df {header} -proj joseph -sens-only -it 1:1 -fout image")
    ours = mt.operator(mt.load(header)).sensitivity
    values = np.fromfile("image_sensitivity.img", np.uint8)
    theirs = values.view(f"<f{len(values) // ours.size}").reshape(ours.shape)
    inside = np.s_[1:-1, 4:-4, 4:-4]  # The projectors differ at the grid's edge.
    np.testing.assert_allclose(ours[inside], theirs[inside], rtol=1e-3)
