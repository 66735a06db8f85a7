"""`python -m benchmarks NAME`. Everything runs in float64 on JAX's default device."""

import argparse
import importlib
import sys

import jax

from benchmarks import report

COMMANDS = {
    "paper": "the paper's tables, by jaspal and by the paper's baselines",
    "peers": "jaspal against IPOPT, alpaqa and SLSQP on fresh seeds",
    "workloads": "ordinary jobs, beside the usual tool for each",
    "gradient-jobs": "large problems known through gradients, beside hand-written loops",
    "gpu": "max-cut and the gradient jobs at a GPU's sizes, as a table for the manual",
    "manifolds": "problems on spheres and the Stiefel manifold, beside pymanopt",
    "terms": "each prox term, beside its hand-written twin",
    "batches": "batches of nonlinear programs with gradients, beside a loop of IPOPT",
    "horizons": "a sparse solve under jit: growth, gradient and warm starts",
    "layers": "batches with gradients, beside Moreau and qpax",
    "modelling": "layers with cones and CVXPY layers, beside cvxpylayers",
    "conic": "problems with many cones, beside Clarabel",
    "semidefinite": "large semidefinite programs and max-cut, beside SCS and a loop on spheres",
    "control": "large discretised optimal control, beside IPOPT",
    "first-call": "the first call in a new process, beside a jitted optax.lbfgs",
    "seeds": "fresh seeds: failures, the quality of minima and warm starts",
    "ablation": "each acceleration switched off in turn",
    "scale": "large problems: time per iteration and memory",
    "gradients": "the cost and the memory of a gradient",
    "outside": "Maros–Mészáros, nonconvex QPs, textbook problems, CUTEst and SDPLIB",
    "edges": "kinks, edges of a domain and fits at any scale, with planted answers",
    "statuses": "random problems whose status, or whose answer, is known",
    "regress": "rerun the manual's results, and fail if any has fallen",
    "models": "matrix completion on held-out MovieLens ratings",
}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if argv[:1] == [name]:  # the others may need packages that are not installed
            module = importlib.import_module(f"benchmarks.{name.replace('-', '_')}")
            module.configure(command)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    report.say(report.machine())
    try:
        module.run(options)
    except KeyboardInterrupt:
        raise SystemExit("interrupted; the finished rows are kept") from None


if __name__ == "__main__":
    main(sys.argv[1:])
