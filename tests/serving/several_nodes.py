"""Serve on a head and two other nodes, and kill one that has a replica when a line comes on stdin.

It needs a process of its own, since a process can be connected to only one Ray cluster.
"""

import json
import sys

from pvray.cluster.launch import environment, prepare, private_home
from pvray.cluster.loopback import free_port


def main(port, arguments):
    prepare(None)
    with private_home() as home, environment({"HOME": str(home), "RAY_OVERRIDE_RESOURCES": "{}"}):
        import ray
        from ray import serve
        from ray.cluster_utils import Cluster

        from pvray.serving.deployment import build

        small = {"num_cpus": 0, "object_store_memory": 100 * 2**20}
        head = {"include_dashboard": False, "dashboard_port": free_port()}
        cluster = Cluster(initialize_head=True, head_node_args=head | small)
        try:
            others = [cluster.add_node(**small) for _ in range(2)]
            ray.init(address=cluster.address)
            serve.start(proxy_location="HeadOnly", http_options={"host": "127.0.0.1", "port": port})
            serve.run(build(arguments), name="pvray")
            details = serve.context._get_global_client().get_serve_details()["applications"]["pvray"]
            used = {replica["node_id"] for replica in details["deployments"]["api"]["replicas"]}
            print(f"Serving on {len(used)} nodes", flush=True)
            sys.stdin.readline()
            cluster.remove_node(next(node for node in others if node.node_id in used), allow_graceful=False)
            sys.stdin.read()
        finally:
            ray.shutdown()
            cluster.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]), json.loads(sys.argv[2]))
