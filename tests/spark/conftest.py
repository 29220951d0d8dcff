"""A Spark session on this machine: a classic one, or with --spark-connect a client of a server of its own."""

import os
import socket
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytest

LOOPBACK = "127.0.0.1"


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pyspark.sql

    folder = tmp_path_factory.mktemp("spark")
    os.environ.setdefault("SPARK_HOME", str(Path(pyspark.__file__).parent))
    os.environ.update(SPARK_LOCAL_IP=LOOPBACK, PYSPARK_PYTHON=sys.executable, SPARK_WORKER_DIR=str(folder / "workers"))
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "3",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.executorEnv.PYTHONPATH": os.environ["PYTHONPATH"],
    }
    builder = pyspark.sql.SparkSession.builder
    if request.config.getoption("--spark-connect"):
        with connect_server(settings, folder / "server.log") as url, started(builder.remote(url)) as session:
            os.environ["SPARK_REMOTE"] = url  # for code that asks for "the" session, as the manual's does
            yield session
    else:  # two real executors, each a process of its own
        with started(builder.master("local-cluster[2,1,1024]").config(map=settings)) as session:
            yield session


def started(builder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return builder.getOrCreate()


@contextmanager
def connect_server(settings, log):
    """The address of a Spark Connect server with two cores, which tries a failed task again."""
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    settings = settings | {"spark.connect.grpc.binding.address": LOOPBACK, "spark.connect.grpc.binding.port": port}
    command = [
        Path(os.environ["SPARK_HOME"]) / "bin" / "spark-submit",
        "--master=local[2,4]",
        "--class=org.apache.spark.sql.connect.service.SparkConnectServer",
        *(f"--conf={name}={value}" for name, value in settings.items()),
        "spark-internal",
    ]
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output, cwd=log.parent) as server:
        try:
            deadline = time.monotonic() + 300
            while not is_listening(port):
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            yield f"sc://{LOOPBACK}:{port}"
        finally:
            server.terminate()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
