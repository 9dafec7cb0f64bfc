"""No option is ignored in silence."""

import inspect
import warnings
from dataclasses import fields, replace

import numpy as np
import pytest

import multitof as mt
from multitof.options import Options
from tests import scenes

ADMM_OPTIONS = {"rho": 0.5, "kappa": 3.0, "m1": 3, "m2": 2, "sub_iterations": [2, 3], "output": "z"}


def run(algorithm, scan=None, **options):
    return mt.reconstruct(scan or scenes.scan(5000), algorithm, 2, check=False, **options)


@pytest.mark.parametrize("name", ADMM_OPTIONS)
def test_svrg_refuses_the_options_of_admm_with_an_error(name):
    with pytest.raises(mt.InputError, match=f"svrg does not use {name}"):
        run("svrg", **{name: ADMM_OPTIONS[name]})


@pytest.mark.parametrize(
    ("algorithm", "used", "name"),
    [
        *((algorithm, {}, name) for algorithm in ("decomp-mlem", "mix-mlem") for name in ADMM_OPTIONS),
        ("admm-sym", {}, "m1"),
        ("admm", {"rho": 0.5}, "kappa"),
        ("admm", {"sub_iterations": [1, 1]}, "m1"),
        ("admm", {"sub_iterations": [1, 1]}, "m2"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused_by_name(algorithm, used, name):
    with pytest.raises(mt.InputError, match=rf"\b{name}\b.*leave"):
        run(algorithm, **used, **{name: ADMM_OPTIONS[name]})


def test_one_class_has_no_use_for_the_step_unless_there_is_a_prior():
    scan = scenes.scan(5000)
    alone = replace(scan, events=scan.events.replace(label=None), classes=[replace(scan.classes[1], fraction=1)])
    with pytest.raises(mt.InputError, match=r"^kappa would do nothing.*one class"):
        run("admm", alone, kappa=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error", mt.MultitofWarning)
        assert run("admm", alone, kappa=3, rdp_strength=1).rho > 0


@pytest.mark.parametrize("algorithm", ["admm", "admm-sym", "decomp-mlem", "mix-mlem", "svrg"])
def test_the_defaults_may_be_spelt_out(algorithm):
    with warnings.catch_warnings():
        warnings.simplefilter("error", mt.MultitofWarning)
        settings = run(algorithm, rho=None, kappa=1, m1=2, m2=1, output="x", rdp_strength=0, prior=None).settings
    assert settings["subsets"] == (24 if algorithm == "svrg" else 1) and ADMM_OPTIONS.keys() < settings.keys()


def test_self_tuning_names_what_it_has_no_use_for(tmp_path):
    scan = scenes.scan(5000)
    with pytest.raises(mt.InputError, match="svrg"):
        mt.reconstruct(scan, "svrg", self_tune=True)
    for name, value in {"checkpoint": tmp_path / "c", "initial": np.ones(scan.grid.shape)}.items():
        with pytest.raises(mt.InputError, match=f"leave out {name}"):
            mt.reconstruct(scan, self_tune=True, check=False, **{name: value})


def test_the_command_line_offers_svrg_and_names_its_refusals(cli):
    mt.save("scan.h5", scenes.scan(5000))
    command = ["reconstruct", "scan.h5", "--no-check", "--out", "x.nii", "--algorithm"]
    assert "warning" not in cli(*command, "svrg", "--rdp-strength", 0.5, "--iterations", 2)
    np.testing.assert_array_equal(mt.load_image("x.nii").values, run("svrg", rdp_strength=0.5).image)
    assert "iterations of SVRG" in cli(*command, "svrg")
    assert "does not use m1" in cli(*command, "svrg", "--m1", 3, status=1)
    assert "does not use kappa" in cli(*command, "mix-mlem", "--kappa", 3, status=1)


def test_each_option_shows_in_the_signature_and_the_help_of_reconstruct(cli):
    keywords, page = inspect.signature(mt.reconstruct).parameters, cli("reconstruct", "--help")
    for item in fields(Options):
        assert keywords[item.name].default == item.default and f"{item.name}:" in mt.reconstruct.__doc__
        flag = item.metadata.get("flag", item.name)
        assert flag is None or f"--{flag.replace('_', '-')}" in page
