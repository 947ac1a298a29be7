"""Measure fits on Parquet and Spark: time, peak memory, passes and bytes.

    python tests/benchmarks/large.py write FOLDER --rows 100000000
    python tests/benchmarks/large.py parquet FOLDER --workload att_gt
    python tests/benchmarks/large.py spark FOLDER --workload att_gt
    python tests/benchmarks/large.py moderndid FOLDER

Each run prints one line. Run it on an idle machine, and delete the folder afterwards.
"""

import argparse
import os
import pickle
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

PERIODS = 10
UNITS_IN_A_FILE = 5_000_000
WORKLOADS = {
    "att_gt": ("att_gt", "y ~ 1 | id + t | cohort=g"),
    "doubly_robust": ("att_gt", "y ~ 1 + x | id + t | cohort=g"),
    **{name: (name, "y ~ 1 | id + t | cohort=g") for name in ("imputation", "two_stage", "twfe")},
    "did_l": ("did_l", "y ~ 1 | id + t | cohort=g"),
    "cross_sections": ("imputation", "y ~ 1 + x | state + t | cohort=g, panel=False"),
}


def write(folder, rows):
    """Files of one period each, with the units in another order in each. The effect is 1."""
    rng, units = np.random.default_rng(0), rows // PERIODS
    folder.mkdir(parents=True)
    for first in range(0, units, UNITS_IN_A_FILE):
        size = min(UNITS_IN_A_FILE, units - first)
        state, x = rng.integers(48, size=size, dtype=np.int8), rng.normal(size=size)
        for period in range(1, PERIODS + 1):
            unit = rng.permutation(size)
            g, level = np.array([0, 3, 4, 6, 7, 9])[state[unit] % 6], x[unit]
            y = level + period / 10 + ((g > 0) & (period >= g)) + rng.normal(size=size)
            frame = pd.DataFrame({"id": first + unit, "t": period, "g": g, "x": level, "y": y})
            frame.assign(state=state[unit]).to_parquet(
                folder / f"{period}-{first}.parquet", use_dictionary=["t", "g", "state"]
            )


def spark_frame(folder):
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    settings = {"spark.master": "local[2]", "spark.driver.memory": "4g"}
    settings |= {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false"}
    frame = SparkSession.builder.config(map=settings).getOrCreate().read.parquet(str(folder))
    frame.limit(10).mapInArrow(lambda batches: batches, frame.schema).count()  # warms up
    return frame


def ours(data, workload):
    import did
    from did.partitions import parquet, spark

    passes = []  # the time at which each began, and the bytes sent to and from one partition

    def watched(add):
        def watch(self, work, *arguments, **keywords):
            began, log = time.perf_counter(), add(self, work, *arguments, **keywords)
            passes.append((began, len(pickle.dumps((work, log)))))
            return log

        return watch

    for back_end in (parquet._Parts, spark._Shuffled):
        back_end.add = watched(back_end.add)
    method, formula = WORKLOADS[workload]
    start, cpu = time.perf_counter(), time.process_time()
    result = did.fit(formula, data, method)
    att = result.att
    result.tidy()
    seconds = time.perf_counter() - start
    print(
        f"{workload}: {result.nobs:,} rows in {seconds:.1f} s, of which {passes[1][0] - start:.1f} "
        f"before {len(passes) - 1} passes of up to {max(size for _, size in passes) / 1e3:.0f} kB; "
        f"{time.process_time() - cpu:.1f} s of this process's CPU; "
        f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB; "
        f"ATT {att.estimate:.10f} ({att.std_error:.10f})"
    )


def peer(frame):
    import moderndid

    start = time.perf_counter()
    cells = moderndid.att_gt(frame, "y", "t", "id", "g", cband=False)
    att = moderndid.aggte(cells, type="simple")
    seconds = time.perf_counter() - start
    print(f"moderndid: {seconds:.1f} s; ATT {att.overall_att:.10f} ({att.overall_se:.10f})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["write", "parquet", "spark", "moderndid"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--workload", choices=WORKLOADS, default="att_gt")
    args = parser.parse_args()
    if args.task == "write":
        write(args.folder, args.rows)
    elif args.task == "moderndid":
        peer(spark_frame(args.folder))
    else:
        ours(args.folder if args.task == "parquet" else spark_frame(args.folder), args.workload)
