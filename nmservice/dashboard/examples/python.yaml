# Each run takes half a second, so idle slots run the points that are likely to come next.
name: slow valley
variables:
  - {name: x, start: -1.2, lower: -2, upper: 2}
  - {name: y, start: 1, lower: -1, upper: 3}
objective: {type: python, function: "model:valley"}
files:                     # or attach the file below, and write files: [model.py]
  model.py: |
    import time

    def valley(point):
        x, y = point
        time.sleep(0.5)
        return 100 * (y - x**2) ** 2 + (1 - x) ** 2
