"""Records what a release's manual shows, and its seeded results, for ``test_released.py`` to hold later code to.

Copy this folder into a checkout of the release, and run ``python -m tests.released.record NAME`` at its top.
That writes NAME.json beside this file.
"""

import inspect
import json
import re
import sys
from pathlib import Path

import optmi
from tests.released.programs import PROGRAMS
from tests.released.surface import Seen, describe_name, public_names

BLOCK = re.compile(r"(<!-- not run -->\n)?```python\n(.*?)```\n", re.S)


def run(program):
    seen = Seen()
    program(seen)
    return {"objects": seen.objects, "values": seen.values, "intervals": seen.intervals}


def as_json(data, levels):
    """JSON with a line for each entry of the first few levels, so that a record can be read and compared."""
    if not levels or not data:
        return json.dumps(data)
    lines = [f"{json.dumps(str(key))}: {as_json(value, levels - 1)}" for key, value in data.items()]
    return "{\n " + ",\n".join(lines).replace("\n", "\n ") + "\n}"


def words_shown(pages):
    """Those in the pages' code and tables of output, and the members and attributes that the API page explains."""
    code = [each for text in pages for each in re.findall(r"```.*?```|`[^`]+`", text, re.S)]
    for thing in public_names().values():
        for cls in thing.__mro__[:-1] if inspect.isclass(thing) else ():
            code += re.findall(r"^    (\w+): ", inspect.getdoc(cls) or "", re.M)
            explained = [
                name for name, each in vars(cls).items() if hasattr(each, "__get__") and each.__doc__
            ]
            for name in explained if cls.__module__.startswith("optmi") else ():
                code += [name, *re.findall(r"``.+?``|['\"]\w+['\"]", vars(cls)[name].__doc__)]
    return " ".join(code)


def only_shown(members, words):
    return {
        name: each for name, each in members.items() if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", words)
    }


def main(release):
    root = Path(optmi.__file__).parents[1]
    print(f"Recording the optmi in {root}")
    files = [root / "README.md", root / "solvers.md", *sorted((root / "docs").glob("*.md"))]
    pages = {each.relative_to(root).as_posix(): each.read_text(encoding="utf-8") for each in files}
    words = words_shown(text for name, text in pages.items() if name != "docs/architecture.md")
    names = {name: describe_name(thing) for name, thing in public_names().items()}
    for name, described in names.items():
        if "members" in described:
            described["members"] = only_shown(described["members"], words)
            thing = public_names()[name]
            if (
                "Args:" not in inspect.getdoc(thing) and f"{thing.__name__}(" not in words
            ):  # no user builds it
                described.pop("call", None)
    programs = {name: run(program) for name, program in PROGRAMS.items()}
    for seen in programs.values():
        shown = {path: only_shown(members, words) for path, members in seen["objects"].items()}
        reached = [
            path for path in shown if all(only_shown({step: 0}, words) for step in path.split(".")[1:])
        ]
        seen["objects"] = {path: shown[path] for path in reached if shown[path]}
    blocks = {
        name: [code for skipped, code in BLOCK.findall(text) if not skipped] for name, text in pages.items()
    }
    manual = {name: dict(enumerate(codes, 1)) for name, codes in blocks.items() if codes}
    parts = [
        f'"names": {as_json(names, 2)}',
        f'"programs": {as_json(programs, 3)}',
        f'"manual": {as_json(manual, 2)}',
    ]
    with (Path(__file__).parent / f"{release}.json").open("x") as file:
        file.write("{" + ",\n".join(parts) + "}\n")


if __name__ == "__main__":
    main(sys.argv[1])
