# The image for kuberay.yaml. From the root of this repository:
#   docker build --file jobs/Dockerfile --tag my-registry/pvray:0.1.0 .
FROM rayproject/ray:2.61.0-py311-gpu
COPY --chown=ray pyproject.toml constraints.txt README.md LICENSE /home/ray/pvray/
COPY --chown=ray pvray /home/ray/pvray/pvray
COPY --chown=ray jobs /home/ray/jobs
RUN pip install --no-cache-dir --constraint /home/ray/pvray/constraints.txt /home/ray/pvray \
 && pip uninstall --yes xgboost xgboost-cpu \
 && pip install --no-cache-dir --constraint /home/ray/pvray/constraints.txt xgboost-cu13
