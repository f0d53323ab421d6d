"""An extension of Griffe, named in mkdocs.yml, that gives each class on the API page its public signature."""

from typing import Any

import griffe


class PublicSignatures(griffe.Extension):
    """Leaves out private fields, and the constructors of fits, which take internal objects."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        constructor = cls.members.get("__init__") or cls.members.get("__new__")
        if not isinstance(constructor, griffe.Function):
            return
        documented = "dataclass" in cls.labels or (cls.docstring and "Args:" in cls.docstring.value)
        shown = [each for each in constructor.parameters if documented and not each.name.startswith("_")]
        cls.del_member(constructor.name)
        if shown:
            cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*shown)))
