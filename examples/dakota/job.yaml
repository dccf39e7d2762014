# Runs a Dakota driver unchanged. The least mass is 5.784 kg, at width 13.57 and height 54.29.
name: cantilever
variables:
  - {name: width, start: 30, lower: 5, upper: 60}
  - {name: height, start: 60, lower: 10, upper: 120}
objective:
  type: command
  run: [./driver.sh]
  protocol:
    name: dakota
    objective: mass
    inequalities:
      - {name: stress, upper: 150}  # MPa
      - slenderness                 # at most 0, as in Dakota
files: [driver.sh]
stop: {x_tolerance: 1e-3, f_tolerance: 1e-3}
