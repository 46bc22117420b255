# From the root of the checkout:
#
#     docker build -t lyapschmidt -f docker/Dockerfile .
#     docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" lyapschmidt lyapschmidt solve problem.toml --out results
FROM debian:trixie-slim

COPY docker/debian-packages.txt /tmp/
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 python3-dev python3-venv \
        $(grep -v '^#' /tmp/debian-packages.txt) \
    && rm -rf /var/lib/apt/lists/* /tmp/debian-packages.txt

# Behind a proxy with its own certificate: mount the CA bundle, and name it with --build-arg PIP_CERT=...
ARG PIP_CERT
ENV PATH=/opt/venv/bin:$PATH
COPY requirements.lock /tmp/
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --no-deps -r /tmp/requirements.lock \
    && rm /tmp/requirements.lock

COPY pyproject.toml README.md LICENSE /tmp/source/
COPY lyapschmidt /tmp/source/lyapschmidt
RUN pip install --no-cache-dir --no-deps --no-build-isolation /tmp/source && rm -rf /tmp/source
COPY demos /opt/demos

# The home folder holds the caches of compiled forms and fonts. It is open to all, so that any --user can run.
RUN useradd --uid 1000 --create-home user && chmod 1777 /home/user && install -d -o user /data
ENV HOME=/home/user
USER user
WORKDIR /data
CMD ["lyapschmidt", "--help"]
