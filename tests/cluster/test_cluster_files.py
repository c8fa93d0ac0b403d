"""The files that describe clusters, against the schemas and the code of those who read them."""

import json
from pathlib import Path

import boto3
import cfnlint.api
import jsonschema
import kubernetes_validate
import pytest
import ray
import yaml
from moto import mock_aws
from ray.autoscaler._private.aws.config import bootstrap_aws
from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
from ray.scripts.scripts import start
from ray.serve.schema import ServeDeploySchema

ROOT = Path(__file__).parents[2]
ROLES = (ROOT / "jobs" / "aws-roles.yaml").read_text()
CLUSTER, RAY_JOB, SERVE = (
    yaml.safe_load((ROOT / name).read_text()) for name in ("cluster.yaml", "jobs/kuberay.yaml", "serve/config.yaml")
)
GROUPS = [RAY_JOB["spec"]["rayClusterSpec"]["headGroupSpec"], *RAY_JOB["spec"]["rayClusterSpec"]["workerGroupSpecs"]]


def ray_start(arguments):
    """Parse as `ray start` does, without starting anything."""
    return start.make_context("start", arguments).params


def test_the_cluster_file_passes_rays_schema_and_keeps_the_dashboard_private():
    jsonschema.validate(CLUSTER, json.loads((Path(ray.__file__).parent / "autoscaler" / "ray-schema.json").read_text()))
    head, worker = (ray_start(CLUSTER[f"{node}_start_ray_commands"][-1].split()[2:]) for node in ("head", "worker"))
    assert (head["head"], head["dashboard_host"], worker["head"]) == (True, "127.0.0.1", False)


def test_the_roles_pass_cloudformations_schemas():
    assert cfnlint.api.lint(ROLES, regions=[CLUSTER["provider"]["region"]]) == []


@pytest.mark.filterwarnings("ignore:Could not find AMI")
def test_rays_launcher_starts_each_kind_of_node_and_the_head_may_pass_the_workers_role(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # for the SSH key
    with mock_aws():
        boto3.client("cloudformation", CLUSTER["provider"]["region"]).create_stack(
            StackName="pvray",
            TemplateBody=ROLES,
            Capabilities=["CAPABILITY_NAMED_IAM"],
            Parameters=[{"ParameterKey": "Bucket", "ParameterValue": "plants"}],
        )
        config, iam, roles = bootstrap_aws(CLUSTER), boto3.client("iam"), {}
        provider = AWSNodeProvider(config["provider"], config["cluster_name"])
        for kind, node in config["available_node_types"].items():
            assert node["node_config"]["ImageId"].startswith("resolve:ssm:"), "Ray's own image is too old"
            (instance,) = provider.create_node(node["node_config"], {}, 1).values()
            profile = instance.iam_instance_profile["Arn"].rpartition("/")[2]
            (roles[kind],) = iam.get_instance_profile(InstanceProfileName=profile)["InstanceProfile"]["Roles"]
        policy = iam.get_role_policy(RoleName=roles["head"]["RoleName"], PolicyName="autoscaler")["PolicyDocument"]
    policy = yaml.safe_load(policy)  # moto hands back the text
    passed = [rule["Resource"] for rule in policy["Statement"] if rule["Action"] == "iam:PassRole"]
    assert passed == [roles["gpu-worker"]["Arn"]]


@pytest.mark.parametrize("group", GROUPS, ids=["head", "workers"])
def test_a_kuberay_group_has_a_valid_pod_and_options_that_ray_knows(group):
    pod = {"apiVersion": "v1", "kind": "PodTemplate", "metadata": RAY_JOB["metadata"], "template": group["template"]}
    kubernetes_validate.validate(pod, "1.34", strict=True)
    given = group["rayStartParams"]
    assert all(isinstance(value, str) for value in given.values())
    options = ray_start([f"--{key}" if value == "true" else f"--{key}={value}" for key, value in given.items()])
    (container,) = group["template"]["spec"]["containers"]
    assert "nvidia.com/gpu" in container["resources"]["limits"] or options["num_gpus"] == 0


def test_rays_schema_knows_every_key_of_the_serve_configuration():
    """Ray ignores most keys that it does not know, so a misspelt one would pass."""
    assert ServeDeploySchema.model_validate(SERVE, extra="forbid").applications[0].name == "pvray"


@pytest.mark.parametrize("file", ["cluster.yaml", "jobs/kuberay.yaml", "jobs/Dockerfile"])
def test_cluster_files_name_the_tested_ray(file):
    assert ray.__version__ in (ROOT / file).read_text()
