# Any Debian-like image with Python 3.11 or later, its venv module and bash will do.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
COPY pyproject.toml README.md LICENSE /source/
COPY ncsd /source/ncsd
RUN python3 -m venv /opt/ncsd \
    && /opt/ncsd/bin/pip install --no-cache-dir "/source[redis]" \
    && /opt/ncsd/bin/pip uninstall --yes pip setuptools \
    && find /opt/ncsd -type d -path '*/scipy/*' -name tests -prune -exec rm -r {} +

FROM ${BASE_IMAGE}
COPY --from=build /opt/ncsd /opt/ncsd
COPY deploy/image/ /usr/local/bin/
# A new volume takes the owner and mode of the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/ncsd ncsd \
    && install -d -o ncsd -g ncsd -m 0700 /var/lib/ncsd /etc/ncsd/tokens \
    && chmod 0755 /usr/local/bin/ncsd-*
ENV PATH=/opt/ncsd/bin:$PATH \
    NCSD_STATE_DIR=/var/lib/ncsd \
    OPENBLAS_NUM_THREADS=1
USER 10001:10001
EXPOSE 7400 7401 7401/udp
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["ncsd-ready"]
ENTRYPOINT ["ncsd"]
CMD ["--help"]
