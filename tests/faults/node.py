"""A Ray worker node on loopback, as `ray.cluster_utils` makes one: `python node.py ADDRESS CPUS`.

`ray start --address` takes no loopback address, and so would listen on every interface.
"""

import signal
import sys
import tempfile

from ray._private.node import Node
from ray._private.parameter import RayParams

settings = RayParams(
    gcs_address=sys.argv[1],
    num_cpus=int(sys.argv[2]),
    node_ip_address="127.0.0.1",
    temp_dir=tempfile.mkdtemp(prefix=""),  # or two that start at once choose the same sockets
    object_store_memory=80 * 2**20,
    min_worker_port=0,
    max_worker_port=0,
    dashboard_agent_listen_port=0,
    include_log_monitor=False,
)
node = Node(settings, head=False)
signal.pause()
