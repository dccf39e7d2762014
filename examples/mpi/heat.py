"""Heat in a rod, split among MPI ranks: `mpirun -n 2 python heat.py POSITION WIDTH`.

A heater of this position and width warms a rod whose ends are cold. Rank 0 prints how far the
temperature is from the one that a heater at 0.3 of width 0.1 gives.
"""

import os
import sys

import numpy as np
from mpi4py import MPI

CELLS, STEPS = 48, 200
world = MPI.COMM_WORLD
left = world.rank - 1 if world.rank else MPI.PROC_NULL
right = world.rank + 1 if world.rank < world.size - 1 else MPI.PROC_NULL
x = np.array_split((np.arange(CELLS) + 0.5) / CELLS, world.size)[world.rank]


def temperature(position, width):
    """This rank's part. Its first and last cell hold copies of the neighbours' edges."""
    source, u = np.exp(-(((x - position) / width) ** 2)), np.zeros(len(x) + 2)
    for _ in range(STEPS):
        world.Sendrecv(u[1:2], left, recvbuf=u[-1:], source=right)
        world.Sendrecv(u[-2:-1], right, recvbuf=u[:1], source=left)
        u[1:-1] += 0.4 * (u[:-2] - 2 * u[1:-1] + u[2:]) + source / STEPS
    return u[1:-1]


difference = temperature(*map(float, sys.argv[1:])) - temperature(0.3, 0.1)
misfit = world.allreduce(difference @ difference)
if world.rank == 0:
    print(f"ranks {world.size}")
    print(f"threads {os.environ.get('OMP_NUM_THREADS', 0)}")
    print(f"misfit {misfit:.6e}")
