# Build from the root of the checkout: docker build -f docker/Dockerfile -t dolfin-relax .
ARG BASE=condaforge/miniforge3:25.3.1-0
FROM ${BASE}

# PyVista draws through Mesa's EGL, with no display.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libegl1 libgl1 libgl1-mesa-dri \
    && rm -rf /var/lib/apt/lists/*

# The environment has its own C compiler, which forms need at run time.
ARG PINS="python=3.11 fenics-dolfinx=0.10 mpich"
RUN --mount=type=bind,target=/source \
    { cat /source/environment.yml; printf '  - %s\n' ${PINS}; } > /tmp/environment.yml \
    && conda env create --yes --quiet --prefix /opt/env --file /tmp/environment.yml \
    && conda clean --yes --all \
    && /opt/env/bin/pip install --no-cache-dir "/source[plot]" \
    && cp -r /source/demos /opt/demos \
    && install -d -o 1000 /data

# The caches are under /tmp, so that any --user can run the image.
ENV PATH=/opt/env/bin:/usr/bin:/bin \
    HOME=/tmp \
    LANG=C.UTF-8 \
    UCX_TLS=self,sm,tcp
USER 1000
WORKDIR /data
CMD ["mpirun", "-n", "2", "dolfin-relax", "demo", "--out", "demo"]
