"""The real data term on an explicit matrix, in any array library."""

from dataclasses import dataclass, replace

import numpy as np

import multitof as mt
from multitof.likelihood.counts import Block
from multitof.likelihood.events import EventTerm
from multitof.likelihood.term import Problem
from tests.dense import DenseClass

GRID = mt.ImageGrid((2, 3, 4), (2, 3, 4))


@dataclass(frozen=True)
class MatrixEngine:
    matrix: np.ndarray
    xp: object

    def __len__(self):
        return len(self.matrix)

    def asarray(self, values):
        return self.xp.asarray(values, dtype=self.xp.float32)

    def forward(self, image):
        return self.asarray(self.matrix) @ self.xp.reshape(image, (-1,))

    def backward(self, values):
        return self.xp.reshape(values @ self.asarray(self.matrix), GRID.shape)

    def em_backprojection(self, image, counts, additive):
        return self.backward(counts / (self.forward(image) + additive))

    def take(self, events):
        return replace(self, matrix=self.matrix[events])


def random_classes(count, seed=0):
    """Ever blurrier classes of unequal size, whose joint optimum is unique."""
    rng = np.random.default_rng(seed)
    truth, classes = rng.uniform(0.5, 4, 24), []
    for k, fraction in enumerate(rng.dirichlet(np.full(count, 3))):
        matrix = fraction * 20 * rng.random((72, 24)) ** (12 - 8 * k / count)
        additive = np.full(72, 0.5 * fraction)
        classes.append(DenseClass(matrix, rng.poisson(matrix @ truth + additive), matrix.sum(axis=0), additive))
    return classes


def problem_of(classes, xp=np):
    terms = []
    for item in classes:
        engine = MatrixEngine(item.matrix, xp)
        block = Block(engine, engine.asarray(item.counts), engine.asarray(item.additive))
        terms.append(EventTerm(block, engine.asarray(item.sensitivity.reshape(GRID.shape))))
    return Problem(terms, GRID, (1 / len(terms),) * len(terms), range(len(terms)))
