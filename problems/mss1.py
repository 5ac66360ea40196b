"""CUTEst's MSS1, a rank-two relaxation of a maximum stable set, from a start where the Jacobian is zero."""

import itertools

import numpy as np

from pdeopt_fletcher import NonlinearProblem

PAPER = {"sigma": 1e3, "delta": 1e-2, "delta_min": 1e-7}

# The graph, from N. Gould's SIF file, has 9 points and a triangle for each of these 12 triples of them.
TRIPLES = ["012", "345", "678", "048", "037", "056", "138", "146", "157", "258", "247", "236"]
VERTICES = 9 + 3 * len(TRIPLES)


def edges() -> np.ndarray:
    """Return the sides of the triangles, and the edges from their corners to the points."""
    pairs = []
    for index, triple in enumerate(TRIPLES):
        corners = range(9 + 3 * index, 12 + 3 * index)
        pairs += [*zip(map(int, triple), corners, strict=True), *itertools.combinations(corners, 2)]
    return np.array(pairs)


def build(start: float = 0.0) -> NonlinearProblem:
    """Give each vertex a plane vector p. Maximise |Σp|² with Σ|p|² = 1 and p·q = 0 along the edges.

    Args:
        start: The first value of every variable: 0 in the paper, 1 in CUTEst.
    """
    # Each function is ½ xᵀQ x, up to a constant.
    graph = np.zeros((1 + len(edges()), VERTICES, VERTICES))
    graph[0] = 2 * np.eye(VERTICES)
    for row, (i, j) in enumerate(edges(), start=1):
        graph[row, i, j] = graph[row, j, i] = 1
    curvatures = np.kron(graph, np.eye(2))
    hessian = np.kron(np.full((VERTICES, VERTICES), -2.0), np.eye(2))
    return NonlinearProblem(
        objective=lambda x: x @ hessian @ x / 2,
        gradient=lambda x: hessian @ x,
        hessian=lambda x: hessian,
        constraints=lambda x: curvatures @ x @ x / 2 - np.eye(len(graph))[0],
        jacobian=lambda x: curvatures @ x,
        constraint_hessian=lambda x, w: np.tensordot(w, curvatures, 1),
        x0=np.full(2 * VERTICES, start),
    )
