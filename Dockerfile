# The proxy, and the two other images that docker-compose.yml builds. With no --target, this builds the proxy.

FROM python:3.11.13-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PYTHONUNBUFFERED=1

FROM base AS compiler
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*

FROM base AS switches
RUN apt-get update \
    && apt-get install -y --no-install-recommends openvswitch-switch \
    && rm -rf /var/lib/apt/lists/*
USER 65534:65534

# Faucet pins an older os-ken, so it can't share the proxy's environment.
FROM compiler AS faucet-build
RUN python -m venv /opt/faucet && /opt/faucet/bin/pip install faucet==1.10.12

FROM base AS faucet
COPY --from=faucet-build /opt/faucet /opt/faucet
ENV PATH=/opt/faucet/bin:$PATH
USER 65534:65534

FROM compiler AS veriproxy-build
COPY pyproject.toml setup.py README.md /source/
COPY native /source/native
COPY invariants /source/invariants
COPY veriproxy /source/veriproxy
RUN python -m venv /opt/veriproxy && /opt/veriproxy/bin/pip install /source

FROM base AS veriproxy
COPY --from=veriproxy-build /opt/veriproxy /opt/veriproxy
ENV PATH=/opt/veriproxy/bin:$PATH
USER 65534:65534
WORKDIR /etc/veriproxy
EXPOSE 6633 9653
CMD ["veriproxy", "run"]
