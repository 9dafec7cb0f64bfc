"""From an algorithm's name and the keywords of `multitof.reconstruct` to its method."""

from typing import Any

from multitof.algorithms import methods
from multitof.errors import InputError, one_of

METHODS: dict[str, type[methods.Method]] = {
    "admm": methods.DecompADMM,
    "admm-sym": methods.SymmetricADMM,
    "decomp-mlem": methods.DecompMLEM,
    "mix-mlem": methods.MixMLEM,
    "svrg": methods.DecompSVRG,
}
DEFAULTS = methods.DecompADMM().settings()
"""What the keywords are when they are not given."""
_RELEASED_ALGORITHMS = ("admm", "admm-sym", "decomp-mlem", "mix-mlem")
_PRIOR_OPTIONS = ("prior", "prior_strength", "rdp_strength")


def choose_method(algorithm: str, self_tune: bool = False, **keywords: Any) -> methods.Method:
    """A keyword that the method does not use is refused by name, unless it has its default or its fixed value."""
    kind = METHODS[one_of("algorithm", algorithm, list(METHODS))]
    if self_tune:
        if algorithm not in _RELEASED_ALGORITHMS:
            raise InputError(f"self-tuning combines MLEM's iterates, so leave out the algorithm {algorithm}")
        if algorithm == "admm-sym":
            methods.turn_down(algorithm, "self-tuning combines MLEM's iterates")
        kind = methods.MixSelfTuning if kind.is_mixed else methods.SelfTuning
    given = {name: value for name, value in keywords.items() if value is not None}
    for name in [name for name in given if name not in kind.options()]:
        value = given.pop(name)
        if DEFAULTS[name] is not None and value in (DEFAULTS[name], getattr(kind, name, None)):
            continue
        if self_tune:
            raise InputError(f"self-tuning chooses for itself, so leave out {name}")
        if name == "guide":
            raise InputError(methods.GUIDE_IS_IDLE)
        if name in _PRIOR_OPTIONS:
            raise InputError(f"a prior needs the admm or svrg algorithm, not {algorithm}, so leave out {name}")
        if algorithm not in _RELEASED_ALGORITHMS:
            raise InputError(f"{algorithm} does not use {name}, so leave that out")
        methods.turn_down(name, f"{algorithm} does not use it")
    return kind(**given)
