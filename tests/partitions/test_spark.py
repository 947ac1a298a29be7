"""Fits on a cluster of separate executor processes, which these tests start on the loopback."""

import os
import signal
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest
from partitioned import STUDIES, assert_equal_results, register, survey, survey_formula
from support import FORMULA

import did
from did import partitions
from did.partitions import spark as back_end

pytestmark = pytest.mark.spark


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    import pyspark
    from pyspark.sql import SparkSession

    scratch = tmp_path_factory.mktemp("spark")
    # The workers keep their folders under SPARK_HOME, so it is a scratch copy made of links.
    for entry in Path(pyspark.__file__).parent.iterdir():
        (scratch / entry.name).symlink_to(entry)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_HOME", str(scratch))
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("PYTHONPATH", str(Path(did.__file__).parents[1]))
        settings = {
            "spark.master": "local-cluster[2,1,1024]",
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
            "spark.locality.wait": "0",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.session.timeZone": "Asia/Tokyo",
        }
        session = SparkSession.builder.config(map=settings).getOrCreate()
        yield session
        session.stop()


@pytest.fixture
def distributed(spark, tmp_path, monkeypatch):
    def distribute(frame, rows):
        monkeypatch.setattr(partitions, "ROWS", rows)
        frame.to_parquet(tmp_path / "panel.parquet", coerce_timestamps="us")
        return spark.read.parquet(str(tmp_path / "panel.parquet"))

    return distribute


@pytest.mark.parametrize("rows", [2000, 400])
@pytest.mark.parametrize(("method", "formula", "options"), STUDIES)
def test_spark_equals_memory(distributed, method, formula, options, rows):
    frame = register(gaps=True)
    ours = did.fit(formula, distributed(frame, rows), method, **options)
    assert_equal_results(ours, did.fit(formula, frame, method, **options))


def test_cross_sections(distributed):
    frame, formula = survey(gaps=True), survey_formula("y ~ d + x + kind")
    options = {"weights": "w", "vcov": "moderated"}
    ours = did.imputation(formula, distributed(frame, 1100), **options)
    assert_equal_results(ours, did.imputation(formula, frame, **options))


def test_empty_partitions_odd_names_and_sums_on_the_executors(distributed, monkeypatch):
    monkeypatch.setattr(back_end, "FAN_IN", 3)
    frame = register(8).rename(columns={"y": "log.y"})
    frame["year"] = pd.to_datetime((2000 + frame.year).astype(str)).dt.tz_localize("Asia/Tokyo")
    formula = "`log.y` ~ d | id + year"
    rows = distributed(frame, 6)
    assert_equal_results(did.fit(formula, rows), did.fit(formula, rows.toPandas()))


def test_errors_reach_the_user_and_nothing_stays_cached(spark, distributed):
    frame = register(60)
    rows = distributed(pd.concat([frame, frame[:1]]), 200)
    with pytest.raises(did.DidError, match="has 2 rows for year"):
        did.fit(FORMULA, rows)
    with pytest.raises(did.DidError, match="into memory"):
        did.bacon(FORMULA, rows)
    with pytest.raises(did.DidError, match="no rows"):
        did.fit(FORMULA, rows.where("id < 0"))
    assert spark.sparkContext._jsc.getPersistentRDDs().isEmpty()


def executors(spark):
    """List the executors among the processes that Spark's own JVM started."""
    children = spark.sparkContext._jvm.ProcessHandle.current().children().toArray()
    commands = {child.pid(): Path(f"/proc/{child.pid()}/cmdline").read_text() for child in children}
    return [pid for pid, command in commands.items() if "CoarseGrainedExecutorBackend" in command]


def test_the_result_survives_the_loss_of_an_executor(spark, distributed, monkeypatch):
    add, killed = back_end._Shuffled.add, []

    def add_while_killing(self, work, label, only_first=False):
        if label == "Pass 2":
            killed.append(executors(spark)[0])
            threading.Timer(0.2, os.kill, (killed[0], signal.SIGKILL)).start()
        return add(self, work, label, only_first)

    monkeypatch.setattr(back_end._Shuffled, "add", add_while_killing)
    (method, formula, options), frame = STUDIES[0], register(gaps=True)
    ours = did.fit(formula, distributed(frame, 400), method, **options)
    assert killed and killed[0] not in executors(spark)
    assert_equal_results(ours, did.fit(formula, frame, method, **options))
