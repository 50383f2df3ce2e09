# Build it from the project's root: docker build -f docker/Dockerfile -t sparklink .
# It is for a standalone cluster or one machine. It lacks the entry point and storage connectors that Kubernetes needs.
FROM debian:bookworm-slim

RUN apt-get update \
 && apt-get install -y --no-install-recommends openjdk-17-jre-headless procps python3-venv \
 && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml setup.py README.md /source/
COPY sparklink /source/sparklink
ENV PATH=/opt/venv/bin:$PATH
RUN python3 -m venv /opt/venv && pip install --no-cache-dir "/source[spark,excel,stats,regression]" && rm -r /source

COPY jobs /opt/sparklink/jobs
COPY conf /opt/sparklink/conf
RUN useradd --create-home --uid 1000 sparklink && install -d -o sparklink /data
USER sparklink
ENV NUMBA_CACHE_DIR=/home/sparklink/numba
WORKDIR /data
RUN python -m sparklink.compare.precompile
CMD ["sparklink", "--help"]
