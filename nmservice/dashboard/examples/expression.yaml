name: rosenbrock
variables:
  - {name: x, start: -1.2}
  - {name: y, start: 1}
objective: 100*(y - x^2)^2 + (1 - x)^2
method: nelder-mead
stop: {max_evaluations: 500}
