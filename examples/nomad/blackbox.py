"""A NOMAD blackbox: the lightest closed can that holds a litre and fits a shelf.

The one argument names a file with the radius and the height, in cm. The outputs are OBJ PB EB,
and a constraint is met when it is at most zero.
"""

import math
import sys
from pathlib import Path

radius, height = map(float, Path(sys.argv[1]).read_text().split())
area = 2 * math.pi * radius * (radius + height)
print(area, 1 - math.pi * radius**2 * height / 1000, height - 9)
