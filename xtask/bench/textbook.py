"""The textbook placement models in SciPy's milp.

Each line of input is a problem in JSON, and each line of output its answer.
"""

import json
import sys
import time

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp


def solve(delays: list[list[float]], k: int, objective: str, limit: float) -> float | None:
    """Returns the optimum, if it is proven within the limit.

    The variables are x[switch, site], then y[site], then the worst delay.
    """
    matrix = np.array(delays)
    n = len(matrix)
    identity, ones = sparse.identity(n), np.ones((1, n))
    each_switch = sparse.kron(identity, ones)
    rows = [
        ([each_switch, None, sparse.csr_matrix((n, 1))], n, 1, 1),
        ([sparse.identity(n * n), -sparse.kron(ones.T, identity), None], n * n, -np.inf, 0),
        ([None, sparse.csr_matrix(ones), None], 1, k, k),
    ]
    costs = np.zeros(n * n + n + 1)
    if objective == "avg":
        costs[: n * n] = matrix.ravel() / n
    else:
        costs[-1] = 1
        rows.append(([each_switch.multiply(matrix.ravel()), None, -ones.T], n, -np.inf, 0))
    lower = np.concatenate([np.full(count, low) for _, count, low, _ in rows])
    upper = np.concatenate([np.full(count, high) for _, count, _, high in rows])
    result = milp(
        costs,
        constraints=LinearConstraint(sparse.bmat([row[0] for row in rows]), lower, upper),
        integrality=np.append(np.ones(n * n + n), 0),
        bounds=Bounds(0, np.append(np.ones(n * n + n), np.inf)),
        options={"time_limit": limit},
    )
    return float(result.fun) if result.status == 0 else None


def main() -> None:
    for line in sys.stdin:
        problem = json.loads(line)
        began = time.perf_counter()
        value = solve(**problem)
        print(json.dumps({"seconds": time.perf_counter() - began, "value": value}), flush=True)


if __name__ == "__main__":
    main()
