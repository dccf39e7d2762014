# Fits a diode's three parameters to its forward curve. See docs/fit-to-data.md.
# measured.csv is made up: it is this deck at IS = 2.5e-9, N = 1.75 and RS = 0.6, with 3% noise.
name: diode
variables:
  - {name: IS, start: 1e-12, scale: log}  # saturation current, A
  - {name: N, start: 1.2, lower: 0.5}     # emission coefficient
  - {name: RS, start: 2, lower: 0}        # series resistance, ohm
objective:
  run: [ngspice, -b, diode.cir]
  templates: [diode.cir]
  compare:
    simulated: {x: v-sweep, y: "vmeter#branch"}
    measured: {file: measured.csv, x: volts, y: amps, sigma: "3%"}
    transform: log
