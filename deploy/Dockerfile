# From the top of the checkout:
#   docker build -f deploy/Dockerfile --target cpu -t bigpen:cpu .
#   docker build -f deploy/Dockerfile --target cuda -t bigpen:cuda .
# The images publish no port. Keep a scheduler on a closed network, or give it TLS.

FROM python:3.12-slim AS base
COPY pyproject.toml README.md LICENSE /src/
COPY bigpen /src/bigpen
# kubernetes.yaml gives its volume to this group.
RUN groupadd --gid 1000 bigpen && useradd --create-home --uid 1000 --gid 1000 bigpen
ENV NUMBA_CACHE_DIR=/home/bigpen/.cache/numba

FROM base AS cuda
# The CUDA libraries come as wheels, so the host needs only the driver and its container toolkit.
RUN pip install --no-cache-dir "/src[cuda12,plink,s3,http,anndata,excel]"
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER bigpen
RUN bigpen compile
CMD ["bigpen", "--help"]

FROM base AS cpu
RUN pip install --no-cache-dir "/src[plink,s3,http,anndata,excel]"
USER bigpen
RUN bigpen compile
CMD ["bigpen", "--help"]
