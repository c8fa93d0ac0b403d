# A CPU head and autoscaling workers with four GPUs each, on AWS. docs/cluster.md walks through it.
#
#   aws cloudformation deploy ...   # once, for the roles in jobs/aws-roles.yaml
#   ray up cluster.yaml             # from the root of this repository
#   ray dashboard cluster.yaml      # an SSH tunnel to http://127.0.0.1:8265
cluster_name: pvray
max_workers: 8
upscaling_speed: 2.0
idle_timeout_minutes: 10
auth_mode: token

provider:
  type: aws
  region: eu-central-1
  cache_stopped_nodes: false
  # Ray's own security group admits SSH from outside, and nothing else.

auth:
  ssh_user: ubuntu

docker:
  head_image: rayproject/ray:2.61.0-py311-cpu
  worker_image: rayproject/ray:2.61.0-py311-gpu
  container_name: pvray
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    # The head runs the driver, which teaches the router. Trials and fits go to the workers.
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.2xlarge
      # EC2 looks up the newest of these images. Ray's default one has drivers too old for torch's CUDA 13.
      ImageId: &image resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
      IamInstanceProfile: {Name: pvray-head}
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 150}}]
  gpu-worker:
    # pvray asks for GPUs only if the cluster has one when a stage starts, so one worker stays up.
    min_workers: 1
    max_workers: 8
    resources: {CPU: 48, GPU: 4}
    node_config:
      InstanceType: g5.12xlarge
      ImageId: *image
      IamInstanceProfile: {Name: pvray-worker}
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 200}}]

file_mounts:
  ~/pvray: .
rsync_exclude: ["**/.git", "**/.git/**"]
rsync_filter: [.gitignore]

setup_commands:
  - pip install --constraint ~/pvray/constraints.txt "$HOME/pvray[aws]"

worker_setup_commands:
  # XGBoost's build for torch's CUDA, in place of the small one.
  - pip uninstall --yes xgboost xgboost-cpu xgboost-cu13
  - pip install --constraint ~/pvray/constraints.txt xgboost-cu13

head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
