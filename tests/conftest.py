"""Shared fixtures, and the switch that turns framework skips into failures."""

import json

import numba
import pytest
from hypothesis import settings

from multitof.cli.main import main
from tests import sinogram_scenes, support

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """One thread, as each core has a worker. The projectors' tests and those marked `threads` get all."""
    has_all = item.get_closest_marker("threads") or item.path.parent.name == "projectors"
    numba.set_num_threads(numba.config.NUMBA_NUM_THREADS if has_all else 1)


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MULTITOF_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of reference results and public samples, which is not part of the project."""
    if not support.SHARED.is_dir():
        pytest.skip("the reference data (../shared) are absent")
    return support.SHARED


@pytest.fixture(scope="session")
def sinogram_case(tmp_path_factory):
    return sinogram_scenes.write_case(tmp_path_factory.mktemp("sinograms"))


@pytest.fixture(params=["span1", "span3_mashed"])
def stir_reference(request, shared):
    """A folder of results that real STIR computed, and its settings."""
    folder = shared / "reference" / "stir" / request.param
    return folder, json.loads((folder / "case.json").read_text())


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in `tmp_path`. Any exception that would show a traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        output = capsys.readouterr()
        assert exit_info.value.code == status, output
        return output.out + output.err

    return run


@pytest.fixture
def stir(tmp_path, monkeypatch):
    """sirf.STIR under the memory scheme, in a folder that can take its scratch files."""
    module = support.require_framework("sirf.STIR")
    monkeypatch.chdir(tmp_path)
    module.set_verbosity(0)
    module.AcquisitionData.set_storage_scheme("memory")
    return module
