# Build from the root of the checkout: docker build -f docker/Dockerfile -t pdeopt_fletcher .
# The base is Debian or Ubuntu with Python 3.12 or later in its packages, on x86-64.
ARG BASE_IMAGE=debian:13-slim
FROM ${BASE_IMAGE}

# The compiler stays in the image, as DOLFINx compiles each new form when it meets it.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin

# For example "--no-index --find-links /wheels", to build with no package index.
ARG PIP_ARGUMENTS=""
COPY pyproject.toml constraints.txt README.md LICENSE /opt/source/
COPY pdeopt_fletcher /opt/source/pdeopt_fletcher
COPY problems /opt/source/problems
COPY meshes /opt/source/meshes
RUN pip install --no-cache-dir ${PIP_ARGUMENTS} --constraint /opt/source/constraints.txt "/opt/source[binary,exodus]"

# The home is open to all, so that --user can name the owner of the mounted folder.
RUN /usr/sbin/useradd --uid 10001 --no-create-home --home-dir /var/cache/pdeopt pdeopt \
    && install --directory --mode 1777 /var/cache/pdeopt /results
ENV HOME=/var/cache/pdeopt LANG=C.UTF-8
USER pdeopt
WORKDIR /results

CMD ["python", "-m", "pdeopt_fletcher", "reproduce", "--output", "/results"]
