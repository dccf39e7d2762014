"""The places where points are run. `factory` picks one."""
