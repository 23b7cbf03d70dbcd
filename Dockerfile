FROM python:3.11-slim-bookworm

RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless procps \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 glam \
    && install -d -o glam -g glam /data

WORKDIR /opt/glam
COPY pyproject.toml constraints.txt README.md ./
COPY glam_spark glam_spark
RUN pip install --no-cache-dir --constraint constraints.txt .
COPY jobs jobs
COPY docker docker

USER 1000
WORKDIR /data
# Delta's jars go into the image, so that a night needs no network.
RUN python -c "from glam_spark.backends.spark.delta_jars import delta_jars; delta_jars([])"
ENTRYPOINT ["/opt/glam/docker/entrypoint.sh"]
