"""Float64 transcriptions of the equations, on explicit matrices. They share no code with the package."""

import numpy as np

MM_PER_PS = 0.299792458 / 2


def gaussian_density(fwhm_ps, shift_ps=0.0):
    """The density of measured minus true position."""
    sigma = fwhm_ps * MM_PER_PS / np.sqrt(8 * np.log(2))
    return lambda error: np.exp(-0.5 * ((error - shift_ps * MM_PER_PS) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))


def joseph_matrix(grid, start, end, tof_mm=None, density=None):
    """Joseph's method with an untruncated kernel: (events, voxels), or (events, bins, voxels) for columns of TOF."""
    shape, size = np.array(grid.shape), np.array(grid.voxel_size)
    first = np.array(grid.centre_mm[::-1]) - (shape - 1) / 2 * size
    matrix = []
    for row, (a, b) in enumerate(zip(np.float64(start)[:, ::-1], np.float64(end)[:, ::-1], strict=True)):
        axis, length = np.abs(b - a).argmax(), np.linalg.norm(b - a)
        share = (first[axis] + np.arange(shape[axis]) * size[axis] - a[axis]) / (b - a)[axis]
        weight = size[axis] * length / abs(b - a)[axis] * ((share >= 0) & (share <= 1))
        if density is not None:
            weight = weight * density(tof_mm[row] - (share - 0.5) * length)
        index = (a + share[:, None] * (b - a) - first) / size
        z, y, x = (np.maximum(0, 1 - np.abs(index[:, k, None] - np.arange(shape[k]))) for k in range(3))
        matrix.append(weight @ np.einsum("pz,py,px->pzyx", z, y, x).reshape(len(share), -1))
    return np.array(matrix)


class DenseClass:
    """Counts y with the mean `matrix @ x + additive`, on top of unobserved bins that only `sensitivity` knows."""

    def __init__(self, matrix, counts, sensitivity, additive=0.0):
        self.matrix, self.counts, self.additive = matrix, counts, additive
        self.sensitivity = np.float64(sensitivity).ravel()

    def back(self, x):
        mean = self.matrix @ x + self.additive
        return self.matrix.T @ np.divide(self.counts, mean, out=np.zeros_like(mean), where=mean > 0)

    def log_likelihood(self, x):
        mean = self.matrix @ x + self.additive
        return np.sum(self.counts * np.log(np.where(mean > 0, mean, 1))) - self.sensitivity @ x


def mlem(classes, x, iterations):
    for _ in range(iterations):
        x = x * sum(c.back(x) for c in classes) / sum(c.sensitivity for c in classes)
    return x


def algorithm_1(fast, slow, x, rho, iterations, m1=2, m2=1):
    """Algorithm 1 of Ote et al., line by line. Returns x and z."""
    z, mu = x, np.zeros_like(x)
    for _ in range(iterations):
        b = x + mu - rho * slow.sensitivity
        for _ in range(m1):
            z_em = z / slow.sensitivity * slow.back(z)
            z = (b + np.sqrt(b**2 + 4 * z_em * rho * slow.sensitivity)) / 2
        c = z - mu - rho * fast.sensitivity
        for _ in range(m2):
            x_em = x / fast.sensitivity * fast.back(x)
            x = (c + np.sqrt(c**2 + 4 * x_em * rho * fast.sensitivity)) / 2
        mu = mu + x - z
    return x, z
