# Runs a NOMAD blackbox unchanged. The least area is 558.5 cm2, at radius 5.947 and height 9.
name: can
variables:
  - {name: radius, start: 8, lower: 1, upper: 15}
  - {name: height, start: 7, lower: 1, upper: 20}
objective:
  type: command
  run: [python3, blackbox.py]
  protocol: {name: nomad, output_types: OBJ PB EB}
files: [blackbox.py]
stop: {x_tolerance: 1e-3, f_tolerance: 1e-3}
