# Any image with Python 3.11 or later, its venv module and util-linux works.
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}

# An index's address. Empty means the installer's own default.
ARG PACKAGE_INDEX=
# An index's address, or `cpu` for PyTorch's index of CPU-only builds. Empty means the package index.
ARG TORCH_INDEX=cpu
ENV PATH=/opt/venv/bin:$PATH VIRTUAL_ENV=/opt/venv UV_NO_CACHE=1 XDG_CACHE_HOME=/state/cache \
    NUMBA_CACHE_DIR=/opt/kernels
WORKDIR /state
ENTRYPOINT ["fadelink"]

# Dependencies get their own layer, so that a change of code does not fetch PyTorch again.
# The import at the end caches the libraries' bytecode. The image's user cannot write that cache.
COPY pyproject.toml /src/
RUN python3 -m venv /opt/venv \
    && set -- ${PACKAGE_INDEX:+--index-url "$PACKAGE_INDEX"} \
    && pip install --no-cache-dir "$@" uv \
    && case "$TORCH_INDEX" in \
        "") ;; \
        cpu) uv pip install "$@" --torch-backend cpu torch torchvision ;; \
        *) uv pip install --index-url "$TORCH_INDEX" torch torchvision ;; \
    esac \
    && uv pip install "$@" -r /src/pyproject.toml --extra tensorboard \
    && python -c "import matplotlib.figure, numba, pydantic, rich.progress, torch._dynamo, zmq" \
    && useradd --non-unique --uid 1000 --create-home fadelink \
    && rm -rf /state/* && chown 1000:1000 /state

COPY . /src
RUN uv pip install ${PACKAGE_INDEX:+--index-url "$PACKAGE_INDEX"} --no-deps /src \
    && install -m 755 /src/docker/start.sh /opt/venv/bin/start-role

# Compile the kernels now. Numba uses only a writable cache folder, so let every user write to it.
RUN python -c "import fadelink.channel.air, fadelink.common.radio.compression, fadelink.common.experiment" \
    && find /opt/kernels -type d -exec chmod 777 {} +

USER 1000:1000
