"""A standalone Spark cluster and HDFS on loopback, whose executors cannot see the checkout."""

import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import time
import venv
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pyspark
from studies import ROOT

from glam_spark.backends.spark.delta_jars import POM
from glam_spark.engine.cache import cache_folder

BIN = Path(sys.executable).parent
ENTRYPOINT, JARS = ROOT / "docker" / "entrypoint.sh", Path(pyspark.__file__).with_name("jars")
HADOOP = next(JARS.glob("hadoop-client-api-*")).stem.rpartition("-")[2]
HOST, WORKERS = "127.0.0.1", ("first", "second")
PARTITIONS = "3"  # not local mode's number, so that the sums are split differently
_PATIENCE = 600  # seconds


def free_port():
    with socket.create_server((HOST, 0)) as server:
        return str(server.getsockname()[1])


def hadoop_jars(artifact, folder):
    """One of Hadoop's artifacts in Spark's own version, with what it needs beyond Hadoop."""
    jars = cache_folder() / "tests" / f"{artifact}-{HADOOP}"
    if not jars.exists():
        (folder / "pom.xml").write_text(POM.format("org.apache.hadoop", artifact, HADOOP))
        options = [f"-DoutputDirectory={folder / 'jars'}", "-DincludeScope=runtime"]
        subprocess.run(
            ["mvn", "-q", "dependency:copy-dependencies", *options], cwd=folder, check=True
        )
        shutil.move(folder / "jars", jars)
    return sorted(jars.glob("*.jar"))


def family(process):
    """One of our processes and all that it has started, if it is still running."""
    if process.poll() is not None:
        return []
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def _stop(process):
    for member in family(process):
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()


class Cluster(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.processes = {}
        self.folder, port = folder, free_port()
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
            # Six short-lived JVMs on a few cores spend more on optimising than it gains them.
            "JDK_JAVA_OPTIONS": "-XX:TieredStopAtLevel=1",
        }

    def start(self, name, *call, **environment):
        """In the background, with a folder and a log of its own, until the cluster closes."""
        (home := self.folder / name).mkdir()
        with (home / "out").open("w") as out, (home / "log").open("w") as log:
            process = self.processes[name] = subprocess.Popen(
                call,
                cwd=home,
                env=self.environment | {"SPARK_LOCAL_DIRS": str(home)} | environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=log,
            )
        self.callback(_stop, process)
        return process

    def log(self, name):
        return "".join((self.folder / name / file).read_text() for file in ("log", "out"))

    def wait_for(self, name, text, times=1):
        """Until that process has logged the text."""
        end = time.monotonic() + _PATIENCE
        while True:
            running = self.processes[name].poll() is None
            if self.log(name).count(text) >= times:
                return
            assert running and time.monotonic() < end, f"no '{text}' in {self.log(name)[-3000:]}"
            time.sleep(0.1)

    def finished(self, name):
        """What it printed, once it has succeeded."""
        assert self.processes[name].wait(_PATIENCE) == 0, self.log(name)[-3000:]
        return (self.folder / name / "out").read_text()

    def listening(self):
        """The addresses at which any process of the cluster listens."""
        found = set()
        for member in (each for process in self.processes.values() for each in family(process)):
            with suppress(psutil.NoSuchProcess):
                found |= {c.laddr for c in member.net_connections() if c.status == "LISTEN"}
        return found

    def start_spark(self):
        self.start("master", ENTRYPOINT, "master", UI_PORT=free_port())
        self.wait_for("master", "ALIVE")
        for name in WORKERS:
            self.start(
                name,
                ENTRYPOINT,
                "worker",
                UI_PORT=free_port(),
                WORK_DIR=str(self.folder / name / "work"),
                GLAM_SPARK_CACHE=str(self.folder / "cache"),
            )
        self.wait_for("master", "Registering worker", len(WORKERS))

    def start_hdfs(self):
        jar = cache_folder() / "tests" / f"hadoop-client-minicluster-{HADOOP}.jar"
        if not jar.exists():
            artifact = f"-Dartifact=org.apache.hadoop:hadoop-client-minicluster:{HADOOP}"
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
        java = "java", "-Xmx512m", f"-Djava.io.tmpdir={self.folder}"
        java += "-cp", os.pathsep.join(map(str, (conf, JARS / "*", jar)))
        server = "org.apache.hadoop.hdfs.server"
        self.start("format", *java, f"{server}.namenode.NameNode", "-format")
        self.finished("format")
        self.start("namenode", *java, f"{server}.namenode.NameNode")
        self.start("datanode", *java, f"{server}.datanode.DataNode")
        self.wait_for("datanode", "Successfully sent block report")

    def submit(self, name, job, *arguments):
        self.start(
            name,
            *(BIN / "spark-submit", "--master", self.master, "--executor-memory", "1g"),
            *("--properties-file", ROOT / "conf" / "spark-defaults.conf"),
            *("--conf", f"spark.sql.shuffle.partitions={PARTITIONS}"),
            *(ROOT / "jobs" / f"{job}.py", *arguments, "--json"),
        )
