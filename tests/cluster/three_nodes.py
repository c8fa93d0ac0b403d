"""Run an experiment on a head and two workers with logical GPUs, and kill one worker in the middle of the search.

The workers come only when they are waited for, as an autoscaler's do.
It needs a process of its own, since a process can be connected to only one Ray cluster.
"""

import json
import sys
import threading
import time
from pathlib import Path

from pvray.cluster.launch import environment, prepare, private_home
from pvray.cluster.loopback import free_port


def main(experiment, out):
    prepare(None)
    with private_home() as home, environment({"HOME": str(home), "RAY_OVERRIDE_RESOURCES": "{}"}):
        import ray
        from ray.cluster_utils import Cluster

        small = {"object_store_memory": 200 * 2**20}
        cluster = Cluster(
            initialize_head=True,
            head_node_args={"num_cpus": 0, "include_dashboard": False, "dashboard_port": free_port(), **small},
        )
        try:
            ray.init(address=cluster.address)
            from pvray.cluster.resources import await_worker, unusable_gpus

            workers = []
            await_worker(lambda _: workers.extend(cluster.add_node(num_cpus=2, num_gpus=2, **small) for _ in range(2)))
            (out.parent / "warnings").write_text("\n".join(unusable_gpus()))
            threading.Thread(target=kill_once_both_have_worked, args=(cluster, workers, out), daemon=True).start()
            import pvray

            pvray.run(experiment, out, until="backtest")
            nodes = {node["NodeID"][:8]: node["Alive"] for node in ray.nodes()}
            del nodes[cluster.head_node.node_id[:8]]
            (out.parent / "nodes.json").write_text(json.dumps(nodes))
        finally:
            ray.shutdown()
            cluster.shutdown()


def kill_once_both_have_worked(cluster, workers, out):
    while len({json.loads(file.read_text())["node"] for file in out.glob("search/*/trials/*.json")}) < 2:
        time.sleep(0.05)
    (out.parent / "trials-at-kill").write_text(str(len(list(out.glob("search/*/trials/*.json")))))
    cluster.remove_node(workers[0], allow_graceful=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
