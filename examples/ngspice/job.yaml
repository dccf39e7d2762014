# Tune a low-pass filter for the most attenuation from 2 MHz on, with at most 1 dB of ripple up
# to 1 MHz. The start is the textbook Butterworth design. See docs/tune-a-design.md.
name: low-pass filter
variables:
  - {name: L1, start: 6.1e-6, lower: 1e-6, upper: 5e-5, scale: log}
  - {name: C2, start: 5.9e-9, lower: 5e-10, upper: 2e-8, scale: log}
  - {name: L3, start: 1.47e-5, lower: 1e-6, upper: 5e-5, scale: log}
  - {name: C4, start: 2.4e-9, lower: 5e-10, upper: 2e-8, scale: log}
objective:
  run: [ngspice, -b, filter.cir]
  templates: [filter.cir]
  outputs:
    pass_high: 'pass_high *= *(\S+)'
    pass_low: 'pass_low *= *(\S+)'
    stop_high: 'stop_high *= *(\S+)'
  value: pass_high - stop_high
  constraints: [pass_high - pass_low <= 1]
  keep_best: true
goal: maximize
method: auto
stop: {target: 29}
evaluation: {timeout: 30}
