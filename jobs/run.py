"""`pvray run` as the entry point of a Ray job.

ray job submit --working-dir jobs -- python run.py experiments/day-ahead.yaml --out s3://my-bucket/runs/day
"""

import sys

from pvray.cli.main import main

if __name__ == "__main__":
    sys.argv[1:1] = ["run"]
    main()
