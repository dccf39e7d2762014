#!/bin/sh
# A Dakota analysis driver: the mass of a steel cantilever, 1 m long, with 1 kN at its tip.
# Called as `driver.sh PARAMETERS RESULTS`. The width and the height are in mm.
LC_ALL=C awk '
    { value[$2] = $1 }
    END {
        width = value["width"]; height = value["height"]
        printf "%.17g mass\n", 7.85e-3 * width * height
        printf "%.17g stress\n", 6e6 / (width * height ^ 2)
        printf "%.17g slenderness\n", height / width - 4
    }' "$1" > "$2"
