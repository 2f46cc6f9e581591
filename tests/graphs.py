"""Small graphs, and a cost for them that owes nothing to jaxlm."""

import jaxlie
import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.spatial.transform import Rotation

import jaxlm

EDGES = np.array([[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [5, 0], [4, 1], [2, 5], [2, 3]])
ANGLES = np.arange(6) * np.pi / 3
TRUTH = np.column_stack([3 * np.sin(ANGLES), 3 - 3 * np.cos(ANGLES), ANGLES])
INFORMATION = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -0.3], [0.5, -0.3, 9.0]])


def poses_of(rows, xp=np):
    angle = rows[..., 2]
    return jaxlie.SE2(xp.stack([xp.cos(angle), xp.sin(angle), rows[..., 0], rows[..., 1]], -1))


def relative(a, b):
    shift = ((b - a)[:, :2] @ [1, 1j]) * np.exp(-1j * a[:, 2])
    return np.column_stack([shift.real, shift.imag, np.angle(np.exp(1j * (b - a)[:, 2]))])


def measurements(seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.3, (len(EDGES), 3))
    return relative(*TRUTH[EDGES.T]) + noise


def ring(measured, xp=np, information=INFORMATION, **settings):
    measured = poses_of(measured, xp)
    factors = jaxlm.Factors(
        jaxlm.graph.between, EDGES, measured, information=information, **settings
    )
    return jaxlm.FactorGraph([factors])


def whitened(rows, measured, information=INFORMATION):
    error = relative(measured, relative(*rows[EDGES.T]))
    half = error[:, 2] / 2
    v = (error[:, :2] @ [1, 1j]) * np.exp(-1j * half) / np.sinc(half / np.pi)
    return np.column_stack([v.real, v.imag, 2 * half]) @ np.linalg.cholesky(information)


def optimum(measured, first=TRUTH[0], information=INFORMATION, rho=None):
    """SciPy's poses and cost, with the first pose held."""

    def residual(free):
        rows = whitened(np.vstack([first, free.reshape(-1, 3)]), measured, information)
        squares = np.sum(rows**2, 1, keepdims=True)
        return (rows if rho is None else rows * np.sqrt(rho(squares) / squares)).ravel()

    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    best = scipy.optimize.least_squares(residual, TRUTH[1:].ravel(), "3-point", **tight)
    return np.vstack([first, best.x.reshape(-1, 3)]), best.cost


def hat(tangent):
    """The matrix of a tangent of SE(2) or SE(3), which has the translation first."""
    if len(tangent) == 3:
        x, y, angle = tangent
        return np.array([[0, -angle, x], [angle, 0, y], [0, 0, 0]])
    return np.vstack(
        [np.column_stack([np.cross(np.eye(3), tangent[3:]), tangent[:3]]), np.zeros(4)]
    )


def exp(tangent):
    return scipy.linalg.expm(hat(np.asarray(tangent, float)))


def log(matrix):
    """The translation's part solves the linear equation that `exp` makes of it."""
    dim = len(matrix) - 1
    if dim == 2:
        turn = [np.arctan2(matrix[1, 0], matrix[0, 0])]
    else:
        turn = Rotation.from_matrix(matrix[:3, :3]).as_rotvec()
    columns = [exp([*axis, *turn])[:dim, dim] for axis in np.eye(dim)]
    return np.r_[np.linalg.solve(np.transpose(columns), matrix[:dim, dim]), turn]


def elements_of(matrices):
    """Homogeneous matrices as jaxlie's poses."""
    matrices = np.asarray(matrices)
    if matrices.shape[-1] == 3:
        return jaxlie.SE2(np.concatenate([matrices[..., :2, 0], matrices[..., :2, 2]], -1))
    quaternions = np.roll(Rotation.from_matrix(matrices[..., :3, :3]).as_quat(), 1, -1)
    return jaxlie.SE3(np.concatenate([quaternions, matrices[..., :3, 3]], -1))


def matrices_of(poses):
    (rows,) = map(np.asarray, vars(poses).values())
    dim = 2 if rows.shape[1] == 4 else 3
    matrices = np.tile(np.eye(dim + 1), (len(rows), 1, 1))
    matrices[:, :dim, dim] = rows[:, -dim:]
    if dim == 2:
        matrices[:, :2, 0], matrices[:, :2, 1] = rows[:, :2], rows[:, 1::-1] * [-1, 1]
    else:
        matrices[:, :3, :3] = Rotation.from_quat(np.roll(rows[:, :4], -1, 1)).as_matrix()
    return matrices


def seen_from(matrix, point):
    return np.linalg.solve(matrix, np.append(point, 1))[:-1]


class World:
    """Poses in a ring and points, with exact factors of each ready kind."""

    def __init__(self, dim, seed=0, count=7):
        rng, self.dim = np.random.default_rng(seed), dim
        self.size = 3 * dim - 3
        *self.poses, self.offset = [exp(t) for t in rng.normal(size=(count + 1, self.size))]
        self.points = rng.normal(0, 4, (3, dim))
        self.truth = {"poses": elements_of(self.poses), "points": self.points}
        self.unknown = {"poses": elements_of([np.eye(dim + 1)] * count), "points": 0 * self.points}

    def motion(self):
        edges = np.column_stack([np.arange(len(self.poses)), np.roll(range(len(self.poses)), -1)])
        steps = elements_of([np.linalg.solve(self.poses[i], self.poses[j]) for i, j in edges])
        return jaxlm.Factors(jaxlm.graph.between, {"poses": edges}, steps, sigma=0.1)

    def factors(self, name, poses=(0, 2, 3, 5), mounted=True, **settings):
        offset = self.offset if mounted else np.eye(self.dim + 1)
        if name in ("prior", "position"):
            variables, sensors = {"poses": list(poses)}, np.array(self.poses)[list(poses)] @ offset
            measured = elements_of(sensors) if name == "prior" else sensors[:, :-1, -1]
        else:
            pose, point = np.repeat(poses, 3), np.tile(range(3), len(poses))
            variables = {"poses": pose, "points": point}
            pairs = zip(pose, point, strict=True)
            seen = np.array([seen_from(self.poses[i] @ offset, self.points[j]) for i, j in pairs])
            direction = np.arctan2(seen[:, 1], seen[:, 0]) if self.dim == 2 else seen
            length = np.linalg.norm(seen, axis=1)
            measured = {
                "sighting": seen,
                "bearing": direction,
                "distance": length,
                "bearing_range": np.column_stack([direction, length]),
            }[name]
        data = (measured, elements_of(offset)) if mounted else measured
        return jaxlm.Factors(getattr(jaxlm.graph, name), variables, data, **settings)
