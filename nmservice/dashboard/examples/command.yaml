# The value is the last line that the program prints.
name: a program
variables:
  - {name: a, start: 0}
  - {name: b, start: 0}
objective:
  type: command
  run: [awk, -v, "a={{a}}", -v, "b={{b}}", 'BEGIN { printf "%.17g", (a-3)^2 + (b+1)^2 }']
evaluation: {timeout: 60}
stop: {max_evaluations: 100}
