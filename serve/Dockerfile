# docker build -f serve/Dockerfile -t pvray .
FROM python:3.11-slim

RUN apt-get update && apt-get install --yes --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY pvray /src/pvray
RUN pip install --no-cache-dir --constraint /src/constraints.txt '/src[postgres]'

ENV HOME=/srv/pvray USER=pvray PVRAY_CACHE=/srv/pvray/cache
WORKDIR /srv/pvray
EXPOSE 8000
HEALTHCHECK --start-period=2m CMD ["python", "-c", "import httpx; httpx.get('http://127.0.0.1:8000/healthz').raise_for_status()"]
ENTRYPOINT ["pvray"]
