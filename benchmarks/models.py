"""`complete_matrix` with its defaults, on ratings that it has not seen."""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks import report
from benchmarks.problems import completion
from jaspal import models


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, metavar="DIR", help="holds movielens/ratings.csv")


def run(options: argparse.Namespace) -> None:
    path = completion.find_ratings(options.data)
    if path is None:
        report.say("No MovieLens ratings found: using a small generated matrix")
    ratings = completion.read_ratings(path) if path else completion.generated_ratings()
    held = np.random.default_rng(1).random(ratings.nnz) < 0.2
    where, known = (ratings.row[~held], ratings.col[~held]), ratings.data[~held]
    train = scipy.sparse.coo_array((known, where), ratings.shape)

    result, seconds = report.timed(lambda: models.complete_matrix(train, 0.5, 5))
    guesses = {"completion": np.asarray(result.matrix)[ratings.row[held], ratings.col[held]]}
    for axis, name in enumerate(("user mean", "film mean")):
        totals, counts = (np.bincount(where[axis], v, ratings.shape[axis]) for v in (known, None))
        means = np.where(counts > 0, totals / np.maximum(counts, 1), known.mean())
        guesses[name] = means[ratings.coords[axis][held]]
    for name, guess in guesses.items():
        report.say(f"{name}: RMSE {np.sqrt(np.mean((guess - ratings.data[held]) ** 2)):.4f}")
    report.say(f"weight {result.weight:.3g}, {seconds:.0f} s")
    report.say(result.solution)
