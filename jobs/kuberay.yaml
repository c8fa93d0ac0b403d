# One experiment as a KubeRay RayJob, on a cluster that lives as long as the job: kubectl apply -f jobs/kuberay.yaml
# The service account needs access to the bucket. The head's service is reachable only inside Kubernetes.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: pvray-day-ahead
spec:
  entrypoint: python /home/ray/jobs/run.py /home/ray/jobs/experiments/day-ahead.yaml --out s3://my-bucket/runs/day
  shutdownAfterJobFinishes: true
  backoffLimit: 2 # a retry resumes from the run folder
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token} # KubeRay 1.6 makes the token, without which the head does not start
    enableInTreeAutoscaling: true
    headGroupSpec:
      serviceType: ClusterIP
      # On a GPU node the head would see GPUs that it does not own.
      rayStartParams: {num-cpus: "0", num-gpus: "0", disable-usage-stats: "true"}
      template:
        spec:
          serviceAccountName: pvray
          containers:
            - name: ray-head
              image: my-registry/pvray:0.1.0
              resources:
                limits: {cpu: "8", memory: 32Gi}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 1
        minReplicas: 1
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: pvray
            containers:
              - name: ray-worker
                image: my-registry/pvray:0.1.0
                resources:
                  limits: {cpu: "44", memory: 160Gi, nvidia.com/gpu: "4"}
