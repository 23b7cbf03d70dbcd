"""Data and warehouse on an S3 server that the test starts on loopback."""

import json
import subprocess
import sys

import pytest
from cluster import HOST, Cluster, free_port, hadoop_jars
from commands import command, same_summaries
from studies import CONF

pytestmark = pytest.mark.cluster


def test_data_and_warehouse_on_s3(java, tmp_path):
    import boto3

    port, keys = free_port(), {"access.key": "testing", "secret.key": "not-a-real-secret"}
    endpoint = f"http://{HOST}:{port}"
    s3a = keys | {
        "endpoint": endpoint,
        "endpoint.region": "us-east-1",
        "path.style.access": "true",
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
    }
    conf = {f"spark.hadoop.fs.s3a.{key}": value for key, value in s3a.items()}
    conf["spark.jars"] = ",".join(map(str, hadoop_jars("hadoop-aws", tmp_path)))
    study = [CONF / "markets.yaml", "--json", "--set", "report={path: 's3a://trips/page.html'}"]
    remote = ["--set", "data.path=s3a://trips/markets.csv", "--set", "warehouse=s3a://trips/w"]
    remote += ["--set", f"spark={json.dumps({'conf': conf})}"]

    def on_s3(job):
        call = [sys.executable, "-m", "glam_spark", job, *study, *remote]
        done = subprocess.run(call, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr[-3000:]
        return json.loads(done.stdout)

    with Cluster(tmp_path) as servers:
        servers.start("s3", sys.executable, "-m", "moto.server", "-H", HOST, "-p", port)
        servers.wait_for("s3", "Running on")
        client = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=endpoint,
            aws_access_key_id=keys["access.key"],
            aws_secret_access_key=keys["secret.key"],
        )
        client.create_bucket(Bucket="trips")
        client.upload_file(CONF / "markets.csv", "trips", "markets.csv")
        client.put_object(Bucket="trips", Key="page.html", Body=b"an older report")
        found, again = on_s3("run"), on_s3("policy")
        page = client.get_object(Bucket="trips", Key="page.html")["Body"].read()
        names = [entry["Key"] for entry in client.list_objects_v2(Bucket="trips")["Contents"]]
    expected = command("run", CONF / "markets.yaml", "--json", "--set", f"warehouse={tmp_path}/w")
    same_summaries(found, expected)
    same_summaries(again["policy"], expected["policy"])
    assert len(page) == found["report"]["bytes"]
    assert not [name for name in names if name.startswith(".")]
