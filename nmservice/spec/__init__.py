"""What a job is: its models, defaults and limits, and the files that it is written in."""
