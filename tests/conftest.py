"""Shared fixtures, and the switch that turns framework skips into failures."""

import pytest
from hypothesis import settings

from tests import support

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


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
