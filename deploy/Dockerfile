# One image for the scheduler, the workers and the client. From the project's root:
#   docker build -f deploy/Dockerfile -t distmmcem:local .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /src/
COPY distmmcem /src/distmmcem
RUN pip install --no-cache-dir "/src[s3]" \
    && rm -r /src \
    && useradd --uid 1000 --no-create-home --home-dir /scratch distmmcem \
    && install -d -m 1777 /scratch /data

# /scratch is all that has to be writable. Kernels are compiled for the processor that runs them, so they are
# cached there on first use and not at build time.
ENV HOME=/scratch \
    TMPDIR=/scratch \
    NUMBA_CACHE_DIR=/scratch/kernels \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MKL_NUM_THREADS=1

USER 1000
WORKDIR /data
CMD ["distmmcem", "--help"]
