"""The linear program behind the relaxations and the exact solvers.

Its variables are x, a latency tau_t for each step and, if x may change, the increments y. The curve
tau_t >= r / (1 + x) enters as lines: tangents for a relaxation, chords for whole numbers. The
objective is latency + 2 * increments, which is the full L1 movement because the budget is exact.
"""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from moe_placement.allocation.greedy import latency, least_latency
from moe_placement.allocation.rounding import schedule_cost


class Relaxed(NamedTuple):
    x: np.ndarray  # [steps, experts], or [1, experts] if static
    cost: float
    lower_bound: float


class Program:
    """The dynamic problem from `start` [experts], or with `start=None` the static one."""

    def __init__(self, workloads: np.ndarray, k: int, start: np.ndarray | None) -> None:
        self.workloads, self.k, self._start = workloads, k, start
        steps, experts = workloads.shape
        self._shape = (1 if start is None else steps, experts)
        size = self._shape[0] * experts
        moves = 0 if start is None else size
        self._x_column = np.broadcast_to(np.arange(size).reshape(self._shape), workloads.shape)
        self._size, self._columns = size, size + steps + moves

        # Each tau is counted in units of its least possible value and the objective in units of
        # their mean, so that the solver's tolerances suit loads of any size.
        self.least = np.array([least_latency(r, float(k)) for r in workloads])
        self._unit = float(self.least.mean()) or 1.0
        self._objective = np.r_[np.zeros(size), self.least, np.full(moves, 2.0)] / self._unit
        self._lower = np.r_[np.zeros(size), np.ones(steps), np.zeros(moves)]
        self._upper = np.r_[np.full(size, k), np.full(steps, k + 1.0), np.full(moves, k)]
        self._budget = self._pad(sparse.kron(sparse.eye(self._shape[0]), np.ones((1, experts))))

        self._rows, self._limits = [sparse.csr_matrix((0, self._columns))], [np.zeros(0)]
        if start is not None:
            rises = sparse.eye(size) - sparse.eye(size, k=-experts)
            self._rows.append(
                sparse.hstack([rises, sparse.csr_matrix((size, steps)), -sparse.eye(size)])
            )
            self._limits.append(np.r_[start, np.zeros(size - experts)])

    def cost(self, x: np.ndarray) -> float:
        if self._start is None:
            return float(latency(self.workloads, x).sum())
        return schedule_cost(self.workloads, x, self._start)

    def add_lines(self, t: np.ndarray, i: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        """Keep tau_t above the line that meets r_ti / u at u = `left` and u = `right`."""
        slope = self.workloads[t, i] / self.least[t] / (left * right)
        row, shape = np.arange(len(t)), (len(t), self._columns)
        on_x = sparse.csr_matrix((-slope, (row, self._x_column[t, i])), shape)
        on_tau = sparse.csr_matrix((-np.ones(len(t)), (row, self._size + t)), shape)
        self._rows.append(on_x + on_tau)
        self._limits.append(-slope * (left + right - 1))

    def relax(self, tolerance: float, time_limit: float) -> Relaxed:
        """Add tangents until the relative gap is within `tolerance`, or time is up."""
        deadline, r = time.monotonic() + time_limit, self.workloads
        x = np.full(self._shape, self.k / r.shape[1])
        if self._start is not None:
            x[:] = self._start
        best = Relaxed(x, self.cost(x), float(self.least.sum()))
        tau, u = self.least, np.ones(r.shape)
        while best.cost - best.lower_bound > tolerance * best.cost:
            self._add_tangents(tau, u)
            solved = self._solve_linear(deadline - time.monotonic())
            if solved is None:
                break
            x, tau, bound = solved
            cost, u = self.cost(x), np.broadcast_to(1 + x, r.shape)
            if cost < best.cost:
                best = best._replace(x=x, cost=cost)
            best = best._replace(lower_bound=max(best.lower_bound, bound))
            if not (r / u > tau[:, None] * (1 + 1e-7)).any():
                break
        return best._replace(lower_bound=min(best.lower_bound, best.cost))

    def solve_whole(self, time_limit: float) -> tuple[np.ndarray | None, float]:
        """The best whole x found under the lines added so far, and a lower bound on its cost."""
        result = optimize.milp(
            self._objective,
            integrality=np.arange(self._columns) < self._size,
            bounds=optimize.Bounds(self._lower, self._upper),
            constraints=[
                optimize.LinearConstraint(self._budget, self.k, self.k),
                optimize.LinearConstraint(
                    sparse.vstack(self._rows), ub=np.concatenate(self._limits)
                ),
            ],
            options={"time_limit": time_limit, "mip_rel_gap": 0},
        )
        bound = max(float(self.least.sum()), (result.mip_dual_bound or 0) * self._unit)
        if result.x is None:
            return None, bound
        return np.rint(result.x[: self._size]).astype(np.int64).reshape(self._shape), bound

    def _add_tangents(self, tau: np.ndarray, u: np.ndarray) -> None:
        """Cut off (tau, u), between each overloaded expert's u and the u that it needs."""
        needed = self.workloads / np.where(tau > 0, tau, 1)[:, None]
        overloaded = needed > u * (1 + 1e-7)
        if self._start is None:
            # One x serves every step, so a few of each step's worst experts already pin it down.
            excess = needed / u
            overloaded &= excess >= np.sort(excess, axis=1)[:, -min(8, u.shape[1]), None]
        t, i = np.nonzero(overloaded)
        touch = np.sqrt(needed[t, i] * u[t, i])
        self.add_lines(t, i, touch, touch)

    def _solve_linear(self, seconds: float) -> tuple[np.ndarray, np.ndarray, float] | None:
        """x, tau and a lower bound; None if the solver ran out of time."""
        if seconds <= 0:
            return None
        rows, limits = sparse.vstack(self._rows), np.concatenate(self._limits)
        budgets = np.full(self._shape[0], self.k)
        result = optimize.linprog(
            self._objective,
            A_ub=rows,
            b_ub=limits,
            A_eq=self._budget,
            b_eq=budgets,
            bounds=np.column_stack([self._lower, self._upper]),
            method="highs-ipm",
            options={"time_limit": seconds},
        )
        if not result.success:
            return None
        # Any multipliers of the right sign give a valid bound, whatever the solver's tolerances.
        on_rows, on_budgets = np.minimum(result.ineqlin.marginals, 0), result.eqlin.marginals
        reduced = self._objective - rows.T @ on_rows - self._budget.T @ on_budgets
        bound = limits @ on_rows + budgets @ on_budgets
        bound += np.minimum(reduced * self._lower, reduced * self._upper).sum()

        x = np.maximum(result.x[: self._size].reshape(self._shape), 0)
        x *= self.k / np.maximum(x.sum(1, keepdims=True), 1e-300)
        tau = result.x[self._size : self._size + len(self.least)] * self.least
        return x, tau, float(bound * self._unit)

    def _pad(self, on_x: sparse.spmatrix) -> sparse.spmatrix:
        rest = sparse.csr_matrix((on_x.shape[0], self._columns - self._size))
        return sparse.hstack([on_x, rest]).tocsr()
