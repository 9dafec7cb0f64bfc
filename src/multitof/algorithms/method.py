"""The settings of an algorithm, checked in one place for the core, the command line and CIL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from multitof.algorithms.admm import OUTPUTS
from multitof.algorithms.prior_block import Prior
from multitof.errors import InputError, non_negative, one_of, positive, whole_number
from multitof.support.limits import MAX_SUBSETS, check_limit

ALGORITHMS = ("admm", "admm-sym", "decomp-mlem", "mix-mlem")


@dataclass(frozen=True, kw_only=True)
class Method:
    """See `multitof.reconstruct` for the fields. `is_svrg` is for CIL alone, and takes the place of `algorithm`."""

    algorithm: str = "admm"
    subsets: int = 1
    rho: float | None = None
    kappa: float = 1.0
    m1: int = 2
    m2: int = 1
    sub_iterations: Sequence[int] | None = None
    output: str = "x"
    prior: Prior | None = None
    rdp_strength: float = 0.0
    self_tune: bool = False
    is_svrg: bool = False

    def __post_init__(self) -> None:
        one_of("algorithm", self.algorithm, ALGORITHMS)
        one_of("output", self.output, OUTPUTS)
        check_limit("subsets", whole_number("subsets", self.subsets), MAX_SUBSETS)
        if self.sub_iterations is not None:
            object.__setattr__(self, "sub_iterations", tuple(self.sub_iterations))
        for steps in (self.m1, self.m2, *(self.sub_iterations or ())):
            whole_number("m1, m2 and sub_iterations", steps)
        positive("kappa", self.kappa)
        if self.rho is not None:
            object.__setattr__(self, "rho", positive("rho", self.rho))
        if non_negative("rdp_strength", self.rdp_strength) and self.prior is not None:
            raise InputError("give prior or rdp_strength, not both")
        if (self.prior is not None or self.rdp_strength) and self.algorithm.endswith("mlem"):
            raise InputError(f"a prior needs the admm algorithm, not {self.algorithm}")
        for field in fields(self) if self.self_tune else ():
            if field.name not in ("algorithm", "self_tune") and getattr(self, field.name) != field.default:
                raise InputError(f"self-tuning chooses for itself, so leave out {field.name}")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Method":
        """From a function's arguments, by their names. So a new option needs only its field and its signatures."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    @property
    def is_admm(self) -> bool:
        return self.algorithm.startswith("admm") and not (self.self_tune or self.is_svrg)

    @property
    def is_mixed(self) -> bool:
        return self.algorithm == "mix-mlem"
