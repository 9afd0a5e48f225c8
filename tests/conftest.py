import os
import sys
from types import SimpleNamespace

import clarabel
import pytest
from hypothesis import HealthCheck, Phase, settings

from polars_neb._input import plausibility

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "quick",
    phases=[Phase.explicit, Phase.generate],
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def solver_calls(monkeypatch):
    """Records Clarabel's calls. Those whose number is in `.fail` end in a plausible failure."""
    real, log = clarabel.DefaultSolver, SimpleNamespace(arguments=[], fail=set())

    def solver(*arguments):
        log.arguments.append(arguments)
        if len(log.arguments) - 1 not in log.fail:
            return real(*arguments)
        failure = SimpleNamespace(
            x=[1.0] * len(arguments[1]), status=clarabel.SolverStatus.MaxIterations
        )
        return SimpleNamespace(solve=lambda: failure)

    monkeypatch.setattr(clarabel, "DefaultSolver", solver)
    return log


@pytest.fixture
def any_counts(monkeypatch):
    """Lets in counts that no family would give, which are otherwise refused for lack of zeros."""
    monkeypatch.setattr(plausibility, "are_too_few", lambda seen, least: False)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    os.environ.setdefault("SPARK_SCALA_VERSION", "2.13")
    scratch = tmp_path_factory.mktemp("spark")
    session = (
        SparkSession.builder.master("local-cluster[2,1,1024]")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.sql.warehouse.dir", str(scratch))
        .getOrCreate()
    )
    yield session
    session.stop()
