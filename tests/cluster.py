"""A standalone Spark cluster and HDFS on loopback, whose executors cannot see the checkout."""

import json
import os
import signal
import socket
import subprocess
import sys
import sysconfig
import time
import venv
from contextlib import ExitStack
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pyspark

from glam_spark.engine.cache import cache_folder

ROOT, BIN = Path(__file__).resolve().parents[1], Path(sys.executable).parent
ENTRYPOINT, JARS = ROOT / "docker" / "entrypoint.sh", Path(pyspark.__file__).with_name("jars")
HOST = "127.0.0.1"


def free_port():
    with socket.create_server((HOST, 0)) as server:
        return str(server.getsockname()[1])


def until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.2)


class Cluster(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self._page, port = folder, free_port(), free_port()
        self.master, self.hdfs = f"spark://{HOST}:{port}", f"hdfs://{HOST}:{free_port()}"
        # A folder named in a .pth file lends its packages, but not its editable installs.
        venv.create(folder / "env")
        (site,) = folder.glob("env/lib/*/site-packages")
        (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
        self.executor_python = str(folder / "env" / "bin" / "python")
        self.environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | {
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "SPARK_LOCAL_IP": HOST,
            "PYSPARK_DRIVER_PYTHON": sys.executable,
            "PYSPARK_PYTHON": self.executor_python,
            "MASTER_HOST": HOST,
            "MASTER_PORT": port,
        }

    def start(self, name, *call, **environment):
        """In the background, logging to a file, until the cluster closes."""
        log = self.enter_context((self.folder / f"{name}.log").open("w"))
        process = subprocess.Popen(
            call,
            cwd=self.folder,
            env=self.environment | environment,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        self.callback(process.wait)
        self.callback(lambda: process.poll() is None and os.killpg(process.pid, signal.SIGKILL))
        return process

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def start_spark(self):
        self.start("master", ENTRYPOINT, "master", UI_PORT=self._page)
        until(lambda: "ALIVE" in self.log("master"))
        self.workers = [
            self.start(
                name,
                ENTRYPOINT,
                "worker",
                UI_PORT=free_port(),
                WORK_DIR=str(self.folder / name),
                GLAM_SPARK_CACHE=str(self.folder / "cache"),
            )
            for name in ("first", "second")
        ]
        until(lambda: self.state()["aliveworkers"] == 2)

    def state(self):
        with build_opener(ProxyHandler({})).open(f"http://{HOST}:{self._page}/json/") as page:
            return json.load(page)

    def start_hdfs(self):
        version = next(JARS.glob("hadoop-client-api-*")).stem.rpartition("-")[2]
        jar = cache_folder() / "tests" / f"hadoop-client-minicluster-{version}.jar"
        if not jar.exists():
            artifact = f"-Dartifact=org.apache.hadoop:hadoop-client-minicluster:{version}"
            fetch = ["mvn", "-q", "dependency:copy", artifact, f"-DoutputDirectory={jar.parent}"]
            subprocess.run(fetch, cwd=self.folder, check=True)
        addresses = (
            "namenode.http-address",
            "datanode.address",
            "datanode.http.address",
            "datanode.ipc.address",
        )
        values = {f"dfs.{key}": f"{HOST}:0" for key in addresses}
        values |= {"fs.defaultFS": self.hdfs, "hadoop.tmp.dir": self.folder / "hdfs"}
        lines = (
            f"<property><name>{k}</name><value>{v}</value></property>" for k, v in values.items()
        )
        (conf := self.folder / "hadoop").mkdir()
        (conf / "core-site.xml").write_text(f"<configuration>{''.join(lines)}</configuration>")
        (conf / "hdfs-site.xml").write_text((conf / "core-site.xml").read_text())
        (conf / "log4j2.properties").write_text(
            "rootLogger = INFO, out\nappender.out.type = Console\nappender.out.name = out\n"
        )
        java = "java", "-Xmx512m", "-cp", os.pathsep.join(map(str, (conf, JARS / "*", jar)))
        server = "org.apache.hadoop.hdfs.server"
        assert not self.start("format", *java, f"{server}.namenode.NameNode", "-format").wait()
        self.start("namenode", *java, f"{server}.namenode.NameNode")
        self.start("datanode", *java, f"{server}.datanode.DataNode")
        until(lambda: "Successfully sent block report" in self.log("datanode"))

    def submit(self, job, *arguments):
        call = [BIN / "spark-submit", "--master", self.master, "--conf", "spark.ui.enabled=false"]
        call += [ROOT / "jobs" / f"{job}.py", *arguments, "--json"]
        pipe = subprocess.PIPE
        return subprocess.Popen(
            call, cwd=self.folder, env=self.environment, stdout=pipe, stderr=pipe, text=True
        )
