"""Run a study on a mesh of every device, alone or as one of two processes, and print it."""

import json
import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
if __name__ == "__main__" and len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[2]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )

import numpy as np  # noqa: E402

import jredkf as jk  # noqa: E402

model = jk.StateSpace([[0.9, 0.2], [-0.1, 0.7]], None, [1, 0.5], Q=1, R=1)
mesh = jax.sharding.Mesh(np.array(jax.devices()), "runs")
found = jk.monte_carlo(jax.random.key(0), model, model, runs=37, steps=5, chunk=4, mesh=mesh)
result = [mesh.size, np.asarray(found.mse).tolist(), np.asarray(found.mse_stderr).tolist()]
print(f"RESULT{json.dumps(result)}RESULT")  # the collectives print too
