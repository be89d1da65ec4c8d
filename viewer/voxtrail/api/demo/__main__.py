"""Write the study for the manual's examples: `python -m voxtrail.api.demo FOLDER`."""

import argparse

from voxtrail.api.demo import write_demo
from voxtrail.core.errors import VoxtrailError

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m voxtrail.api.demo", description="Write the demo.")
    parser.add_argument("folder")
    try:
        print(write_demo(parser.parse_args().folder))
    except VoxtrailError as error:
        parser.exit(1, f"voxtrail: {error}\n")
