"""From the options of a reconstruction to its method."""

from multitof.algorithms import methods
from multitof.errors import InputError, one_of
from multitof.options import Options

METHODS: dict[str, type[methods.Method]] = {
    "admm": methods.DecompADMM,
    "admm-sym": methods.SymmetricADMM,
    "decomp-mlem": methods.DecompMLEM,
    "mix-mlem": methods.MixMLEM,
    "svrg": methods.DecompSVRG,
}
DEFAULTS = methods.DecompADMM().settings()


def choose_method(options: Options) -> methods.Method:
    """An option that the method does not use is refused by name, unless it has its default or its fixed value."""
    algorithm = one_of("algorithm", options.algorithm, list(METHODS))
    kind = METHODS[algorithm]
    if options.self_tune:
        if algorithm in ("admm-sym", "svrg"):
            raise InputError(f"self-tuning combines MLEM's iterates, so leave out the algorithm {algorithm}")
        kind = methods.MixSelfTuning if kind.is_mixed else methods.SelfTuning
    given = {name: value for name in DEFAULTS if (value := getattr(options, name)) is not None}
    for name in sorted(given.keys() - kind.uses):
        if DEFAULTS[name] is None or given[name] not in (DEFAULTS[name], getattr(kind, name)):
            raise InputError(_refusal(options, name))
    return kind(**{name: value for name, value in given.items() if name in kind.uses})


def _refusal(options: Options, name: str) -> str:
    if options.self_tune:
        return f"self-tuning chooses for itself, so leave out {name}"
    if name == "guide":
        return methods.GUIDE_IS_IDLE
    if name in methods.PenalisedMethod.uses:
        return f"a prior needs the admm or svrg algorithm, not {options.algorithm}, so leave out {name}"
    return f"{options.algorithm} does not use {name}, so leave that out"
