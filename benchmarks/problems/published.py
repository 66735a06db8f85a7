"""The paper's seven tables, and the instance of each row.

The figures in `published.csv` are from Sujanani and Monteiro, J. Sci. Comput. (2023),
doi:10.1007/s10915-023-02350-y; `*` marks a run that did not converge. The seeds and the
objectives are those of the authors' box and simplex instances.
"""

import csv
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from benchmarks.problems import completion, quadratic, sparse_pca
from benchmarks.problems.instance import Instance

PROBLEMS = ("simplex_qp", "box_qp", "qsdp", "sparse_pca", "matrix_completion")
COMPLETION_ROWS = (1, 4, 7)  # the rows that comparisons run on the real ratings


class Row(NamedTuple):
    problem: str
    number: int  # within the problem, from 1
    cells: dict[str, str]

    def __getattr__(self, column: str) -> float:
        if column not in self.cells:
            raise AttributeError(column)
        return float(Fraction(self.cells[column]))

    def parameters(self) -> str:
        names = ("r", "k", "theta", "tau_m", "m_f", "L_f")
        return " ".join(f"{name}={self.cells[name]}" for name in names if self.cells[name])

    def instance(
        self, data: Path | None = None, seed: int | None = None, plain: bool = False
    ) -> Instance:
        """The row's own instance, or with `seed` a fresh one of the same parameters.

        Where the authors' seeds are unknown, a row's seed is its place in its table.
        """
        if self.problem == "matrix_completion":
            path = completion.find_ratings(data)
            ratings = completion.read_ratings(path) if path else completion.generated_ratings()
            return completion.completion(ratings, self.theta, self.tau_m, self.tolerance)
        if seed is None:
            seed = int(self.cells["seed"] or (self.number - 1) % 20 + 1)
        if self.problem == "box_qp":
            return quadratic.box_qp(seed, self.r, self.m_f, self.L_f, self.tolerance, plain=plain)
        if self.problem == "simplex_qp":
            return quadratic.simplex_qp(seed, self.m_f, self.L_f, self.tolerance, plain=plain)
        if self.problem == "qsdp":
            return quadratic.qsdp(seed, self.m_f, self.L_f, self.tolerance)
        return sparse_pca.sparse_pca(seed, int(self.k), self.m_f, self.tolerance)


def rows(problem: str) -> list[Row]:
    with Path(__file__).with_name("published.csv").open(newline="") as file:
        cells = [line for line in csv.DictReader(file) if line["problem"] == problem]
    return [Row(problem, number, line) for number, line in enumerate(cells, 1)]
