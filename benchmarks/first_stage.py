"""All 20 first-stage fits with sparse unit effects, beside python-glmnet fold by fold.

    python benchmarks/first_stage.py CONFIG

Both minimise the paper's objective on the same columns, on one thread. Our time includes the
cross-products; glmnet's leaves out building its sparse matrices, and uses its default tolerance.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import yaml
from scipy import sparse
from threadpoolctl import threadpool_limits

from orthopanel.config.loading import parse_config
from orthopanel.data.columns.plan import plan_panel
from orthopanel.data.sources import frame_source
from orthopanel.design.reader import concatenate
from orthopanel.pipeline.stages import Stages
from orthopanel.runtime.threads import Threads
from orthopanel.runtime.workspace import Workspace
from orthopanel.stages.s3_first_stage.learners.glmnet import solve_with_glmnet

PENALTY = 1e-3
GLMNET_DEFAULT_TOLERANCE = 1e-7


def measure(frame: pl.DataFrame, settings: dict) -> dict:
    first_stage = {"penalty": {"value": PENALTY}, "standardize": False, "penalize_all": True}
    config = parse_config(
        settings | {"model": settings["model"] | {"unit_effects": "sparse"}, "first_stage": first_stage}
    )
    source = frame_source(frame)
    stages, workspace = (
        Stages(config, source, plan_panel(config, source)),
        Workspace(Threads(1), Threads(1), 2**40),
    )
    panel, folds = stages.run("panel", workspace), stages.run("folds", workspace)
    times = []
    for _ in range(4):
        started = time.perf_counter()
        fitted = stages.run("first_stage", workspace)
        times.append(time.perf_counter() - started)

    design, split, ours = fitted.dictionary.design, folds.rounds[0].split, fitted.rounds[0]
    arrays = concatenate([fitted.dictionary.read(part) for part in panel.parts])
    matrix, block = design.layout.matrix(arrays.rows(design.layout)), split.block_of(arrays, 0)
    dummies = sparse.csr_array((np.ones(arrays.count), (np.arange(arrays.count), arrays.unit)))
    glmnet_seconds, objectives = 0.0, np.zeros(2)
    for equation in design.equations:
        for fold in range(split.count):
            training = np.flatnonzero(split.trains[fold][block])
            rows = sparse.hstack([matrix[training][:, equation.penalised], dummies[training]], format="csc")
            target = matrix[training][:, [equation.target]].toarray().ravel()
            units = len(np.unique(arrays.unit[training]))
            loadings = np.concatenate(
                [np.ones(len(equation.penalised)), np.full(dummies.shape[1], units**-0.5)]
            )
            weight, penalties = np.ones(len(target)), PENALTY * len(target) * loadings
            with threadpool_limits(1):
                started = time.perf_counter()
                theirs = solve_with_glmnet(rows, target, weight, penalties, GLMNET_DEFAULT_TOLERANCE)
                glmnet_seconds += time.perf_counter() - started
            beta = ours.coefficients[equation.name][fold]
            mine = beta[0], np.concatenate([beta[equation.penalised], ours.unit_effects[equation.name][fold]])
            for who, (intercept, solution) in enumerate([mine, theirs]):
                error = target - intercept - rows @ solution
                objectives[who] += 0.5 * np.mean(error**2) + PENALTY * loadings @ np.abs(solution)
    return {
        "rows": arrays.count,
        "seconds": float(np.median(times[1:])),
        "glmnet_seconds": glmnet_seconds,
        "objective": objectives[0],
        "glmnet_objective": objectives[1],
    }


if __name__ == "__main__":
    stated = yaml.safe_load(Path(sys.argv[1]).read_text())
    print(json.dumps(measure(pl.read_parquet(stated["data"]["path"]), stated)))
