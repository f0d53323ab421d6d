"""Records a release's public surface and seeded results, for ``test_released.py`` to hold later code to.

From the top of the repository, with the release's code in the folder RELEASE:

    PYTHONPATH=RELEASE:. python -P -m tests.released.record NAME

It writes NAME.json beside this file. Keep every earlier record.
"""

import json
import sys
from pathlib import Path

import optmi
from tests.released.programs import PROGRAMS
from tests.released.surface import Seen, describe_name, public_names


def run(program):
    seen = Seen()
    program(seen)
    return {"objects": seen.objects, "values": seen.values, "intervals": seen.intervals}


def as_json(data, levels):
    """JSON with a line for each entry of the first few levels, so that a record can be read and compared."""
    if not levels or not data:
        return json.dumps(data)
    lines = [f"{json.dumps(key)}: {as_json(value, levels - 1)}" for key, value in data.items()]
    return "{\n " + ",\n".join(lines).replace("\n", "\n ") + "\n}"


def main(release):
    print(f"Recording the optmi in {Path(optmi.__file__).parent}")
    names = {name: describe_name(thing) for name, thing in public_names().items()}
    programs = {name: run(program) for name, program in PROGRAMS.items()}
    with (Path(__file__).parent / f"{release}.json").open("x") as file:
        file.write(f'{{"names": {as_json(names, 2)},\n"programs": {as_json(programs, 3)}}}\n')


if __name__ == "__main__":
    main(sys.argv[1])
