# Each run is two MPI ranks. It needs an MPI, and `pip install mpi4py`.
# The least misfit is 0, at position 0.3 and width 0.1.
name: heater
variables:
  - {name: position, start: 0.4, lower: 0, upper: 1}
  - {name: width, start: 0.15, lower: 0.02, upper: 0.5}
objective:
  type: command
  run: [mpirun, -n, "2", python, heat.py, "{{position}}", "{{width}}"]
  outputs:
    misfit: 'misfit (\S+)'
    ranks: 'ranks (\S+)'
    threads: 'threads (\S+)'
  value: misfit
files: [heat.py]
evaluation: {cpus: 2, timeout: 120}
method: quadratic
stop: {x_tolerance: 1e-3, f_tolerance: 1e-6}
