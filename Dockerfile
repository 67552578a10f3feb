# A CUDA image. Without --gpus, device=auto falls back to the CPU.
FROM pytorch/pytorch:2.13.0-cuda13.0-cudnn9-runtime

WORKDIR /opt/rismp-torch
COPY pyproject.toml constraints.txt README.md ./
COPY conf conf
COPY rismp_torch rismp_torch
# The image's torch lives in its system Python, which PEP 668 guards. The constraints pin the versions.
# hadolint ignore=DL3013
RUN python -m pip install --no-cache-dir --break-system-packages --constraint constraints.txt ".[joblib]"

# With --user there is no home folder for matplotlib's cache.
ENV MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /data
CMD ["rismp", "--help"]
