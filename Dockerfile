# CPU:  docker build --build-arg TORCH_INDEX_URL=<PyTorch's index of CPU wheels> -t nsl:cpu .
# CUDA: docker build --target cuda -t nsl:cuda .
#
# Without TORCH_INDEX_URL torch comes from PyPI, whose Linux build carries its own CUDA libraries.
# That build also runs on a CPU, but makes the image several gigabytes larger.

FROM python:3.11-slim AS build
ARG TORCH_INDEX_URL=""
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PATH=/opt/nsl/bin:$PATH
WORKDIR /source
COPY requirements.txt .
RUN python -m venv /opt/nsl \
    && if [ -n "$TORCH_INDEX_URL" ]; then \
        pip install --no-deps --index-url "$TORCH_INDEX_URL" "$(grep '^torch==' requirements.txt)"; \
    fi \
    && pip install -r requirements.txt
COPY pyproject.toml README.md ./
COPY nsl nsl
COPY app app
COPY worker worker
COPY solver solver
RUN pip install --no-deps .

FROM python:3.11-slim AS runtime
RUN useradd --uid 10001 --create-home nsl && install -d -o nsl -g nsl /data
COPY --from=build /opt/nsl /opt/nsl
ENV PATH=/opt/nsl/bin:$PATH NSL_DATA_DIR=/data
USER 10001
WORKDIR /data
EXPOSE 8000
ENTRYPOINT ["nsl"]
CMD ["serve", "--host", "0.0.0.0"]

FROM runtime AS cuda
# The NVIDIA container runtime mounts the host's driver when it sees these.
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN python -c "import sys, torch; sys.exit(0 if torch.version.cuda else 'this torch has no CUDA')"

FROM runtime AS cpu
