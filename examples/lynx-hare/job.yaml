# Fits the Lotka-Volterra equations to 21 years of lynx and hare pelts. See model.py.
name: lynx-hare
variables:
  - {name: birth, start: 0.5, lower: 0}       # of hares, a year
  - {name: predation, start: 0.02, lower: 0}
  - {name: death, start: 0.7, lower: 0}       # of lynx, a year
  - {name: growth, start: 0.02, lower: 0}
  - {name: hares, start: 30, lower: 0}        # thousands, in 1900
  - {name: lynx, start: 4, lower: 0}
objective:
  type: python
  function: "model:populations"
  compare:
    - simulated: {x: year, y: hare}
      measured: {file: pelts.csv, x: year, y: hare}
      transform: log
    - simulated: {x: year, y: lynx}
      measured: {file: pelts.csv, x: year, y: lynx}
      transform: log
files: [model.py]
