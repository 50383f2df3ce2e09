# Build it from the project's root: docker build -f docker/Dockerfile -t sparklink .
FROM python:3.12-slim-bookworm

RUN apt-get update \
 && apt-get install -y --no-install-recommends openjdk-17-jre-headless procps \
 && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml setup.py README.md /source/
COPY sparklink /source/sparklink
RUN pip install --no-cache-dir "/source[spark,excel,stats,regression]" && rm -r /source

COPY jobs /opt/sparklink/jobs
COPY conf /opt/sparklink/conf
RUN useradd --create-home --uid 1000 sparklink && install -d -o sparklink /data
USER sparklink
ENV NUMBA_CACHE_DIR=/home/sparklink/numba
WORKDIR /data
CMD ["sparklink", "--help"]
