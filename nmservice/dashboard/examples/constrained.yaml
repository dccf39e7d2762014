# The largest parcel whose length and girth add up to at most 72.
name: post office parcel
variables:
  - {name: length, start: 10, lower: 0, upper: 42}
  - {name: width, start: 10, lower: 0, upper: 42}
  - {name: height, start: 10, lower: 0, upper: 42}
objective: length * width * height
constraints: ["length + 2*width + 2*height <= 72"]
goal: maximize
